<?php

/** @var array<array{string, string}> $notices */

declare(strict_types=1);

namespace WeirCache;

if (!defined('ABSPATH')) {
    exit;
}

$urlHelp = defined(Settings::URL_CONSTANT)
    ? __('Set by WEIR_URL in wp-config.php.', 'weir-cache')
    : __('Usually the site’s own address. Add the Worker’s API_PREFIX if that is not /api.', 'weir-cache');

if (defined(Settings::TOKEN_CONSTANT)) {
    $tokenHelp = __('Set by WEIR_TOKEN in wp-config.php.', 'weir-cache');
} elseif (Settings::token() !== '') {
    $tokenHelp = __('A token is stored. Leave this empty to keep it.', 'weir-cache');
} else {
    $tokenHelp = __('Make one with: weir tokens create wordpress --scope purge', 'weir-cache');
}

$warmHelp = defined(Settings::WARM_CONSTANT)
    ? __('Set by WEIR_WARM in wp-config.php.', 'weir-cache')
    : __('Weir fetches them before visitors do. It needs WP-Cron, and a second PHP worker to answer.', 'weir-cache');
?>
<div class="wrap">
    <h1>Weir Cache</h1>
    <?php foreach ($notices as [$kind, $text]) : ?>
        <div class="notice notice-<?php echo esc_attr($kind); ?>"><p><?php echo esc_html($text); ?></p></div>
    <?php endforeach; ?>

    <form method="post" action="<?php echo esc_url(admin_url('admin-post.php')); ?>">
        <input type="hidden" name="action" value="weir_cache_save">
        <?php wp_nonce_field('weir_cache_save'); ?>
        <table class="form-table" role="presentation">
            <tr>
                <th scope="row"><label for="weir-url"><?php esc_html_e('Weir’s address', 'weir-cache'); ?></label></th>
                <td>
                    <input type="url" id="weir-url" name="url" class="regular-text code" required
                        value="<?php echo esc_attr(Settings::url()); ?>"
                        <?php disabled(defined(Settings::URL_CONSTANT)); ?>>
                    <p class="description"><?php echo esc_html($urlHelp); ?></p>
                </td>
            </tr>
            <tr>
                <th scope="row"><label for="weir-token"><?php esc_html_e('Purge token', 'weir-cache'); ?></label></th>
                <td>
                    <input type="password" id="weir-token" name="token" class="regular-text" autocomplete="new-password"
                        <?php disabled(defined(Settings::TOKEN_CONSTANT)); ?>>
                    <p class="description"><?php echo esc_html($tokenHelp); ?></p>
                </td>
            </tr>
            <tr>
                <th scope="row"><?php esc_html_e('After an edit', 'weir-cache'); ?></th>
                <td>
                    <label>
                        <input type="checkbox" id="weir-warm" name="warm" value="1"
                            <?php checked(Settings::warms()); ?>
                            <?php disabled(defined(Settings::WARM_CONSTANT)); ?>>
                        <?php esc_html_e('Warm the pages that were purged', 'weir-cache'); ?>
                    </label>
                    <p class="description"><?php echo esc_html($warmHelp); ?></p>
                </td>
            </tr>
        </table>
        <?php submit_button(__('Save and test', 'weir-cache')); ?>
    </form>

    <h2><?php esc_html_e('Purge', 'weir-cache'); ?></h2>
    <p><?php esc_html_e('Edits purge their pages. This is for changes that WordPress cannot see.', 'weir-cache'); ?></p>
    <form method="post" action="<?php echo esc_url(admin_url('admin-post.php')); ?>">
        <input type="hidden" name="action" value="weir_cache_purge">
        <?php wp_nonce_field('weir_cache_purge'); ?>
        <?php submit_button(__('Purge every page', 'weir-cache'), 'secondary', 'purge'); ?>
    </form>

    <?php if (Settings::warms()) : ?>
        <?php require __DIR__ . '/warming.php'; ?>
    <?php endif; ?>
</div>

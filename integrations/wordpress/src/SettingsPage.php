<?php

declare(strict_types=1);

namespace WeirCache;

final class SettingsPage
{
    public const CAPABILITY = 'manage_options';
    private const SLUG = 'weir-cache';

    private Purger $purger;

    public function __construct(Purger $purger)
    {
        $this->purger = $purger;
    }

    public static function url(): string
    {
        return admin_url('options-general.php?page=' . self::SLUG);
    }

    public function listen(string $pluginFile): void
    {
        add_action('admin_menu', function (): void {
            add_options_page('Weir Cache', 'Weir Cache', self::CAPABILITY, self::SLUG, [$this, 'render']);
        });
        add_action('admin_post_weir_cache_save', [$this, 'save']);
        add_action('admin_post_weir_cache_purge', [$this, 'purge']);
        add_filter('plugin_action_links_' . plugin_basename($pluginFile), static function (array $links): array {
            $link = sprintf('<a href="%s">%s</a>', esc_url(self::url()), esc_html__('Settings', 'weir-cache'));
            return array_merge([$link], $links);
        });
    }

    public function save(): void
    {
        self::authorize('weir_cache_save');
        $url = self::posted('url');
        $token = self::posted('token');
        if ($url !== '' && !preg_match('~^https?://[^\s/?#@]+(/[^\s?#]*)?$~i', $url)) {
            self::returnWith('bad-url');
        }
        if (preg_match('/[^\x21-\x7e]/', $token)) {
            self::returnWith('bad-token');
        }
        Settings::save($url, $token);
        // With the constant the box is disabled, and a browser does not send it.
        if (!defined(Settings::WARM_CONSTANT)) {
            Settings::saveWarms(self::posted('warm') !== '');
        }
        // The last result, and the pause that it caused, were of the old settings.
        Warming\Warmer::reset();
        // The purge also proves the address and the token.
        $this->purger->addEveryPage();
        self::returnWith($this->purger->send() ? 'connected' : 'failed');
    }

    public function purge(): void
    {
        self::authorize('weir_cache_purge');
        $this->purger->addEveryPage();
        self::returnWith($this->purger->send() ? 'purged' : 'failed');
    }

    public function render(): void
    {
        $notices = self::notices();
        require dirname(__DIR__) . '/views/settings.php';
    }

    /** @return array<array{string, string}> the kind and text of each; a failed purge has its own notice */
    private static function notices(): array
    {
        $outcomes = [
            'connected' => ['success', __('Saved. Weir took the token and purged the site.', 'weir-cache')],
            'purged' => ['success', __('Every page is purged.', 'weir-cache')],
            'bad-url' => ['error', __('Not saved: give an address such as https://www.example.com.', 'weir-cache')],
            'bad-token' => ['error', __('Not saved: a token has no spaces or accents.', 'weir-cache')],
        ];
        $outcome = sanitize_key($_GET['outcome'] ?? '');
        $notices = isset($outcomes[$outcome]) ? [$outcomes[$outcome]] : [];
        if (ForwardedHost::refused() !== null) {
            /* translators: %s: a host name */
            $format = __('You came by %s, which is not the Site Address in General Settings.', 'weir-cache');
            $notices[] = ['warning', sprintf($format, ForwardedHost::refused())];
        }
        if (Shop\Geolocation::preventsCaching()) {
            $notices[] = ['warning', self::geolocationAdvice()];
        }
        return $notices;
    }

    private static function geolocationAdvice(): string
    {
        return implode(' ', [
            __('Pages that show products are not cached, since their prices may differ by place.', 'weir-cache'),
            __('To cache them, change “Default customer location” in WooCommerce’s general settings.', 'weir-cache'),
            __('Choose “Geolocate (with page caching support)” in place of “Geolocate”.', 'weir-cache'),
            __('If everyone sees the same prices, choose “Shop country/region”.', 'weir-cache'),
        ]);
    }

    private static function authorize(string $action): void
    {
        if (!current_user_can(self::CAPABILITY)) {
            wp_die(esc_html__('Only an administrator may do this.', 'weir-cache'), '', ['response' => 403]);
        }
        check_admin_referer($action);
    }

    private static function posted(string $field): string
    {
        return is_string($_POST[$field] ?? null) ? trim(wp_unslash($_POST[$field])) : '';
    }

    private static function returnWith(string $outcome): void
    {
        wp_safe_redirect(add_query_arg('outcome', $outcome, self::url()), 303);
        exit;
    }
}

<?php

declare(strict_types=1);

namespace WeirCache;

use WP_User;

/** Changes that can show on any page. */
final class SiteChanges
{
    private const ACTIONS = [
        'activated_plugin',
        'customize_save_after',
        'deactivated_plugin',
        'switch_theme',
        'upgrader_process_complete',
        'weir_cache_purge_site',
        'woocommerce_settings_saved',
        'wp_delete_nav_menu',
        'wp_update_nav_menu',
    ];

    /** Plugins keep counters, locks and logs in options too, so only the known ones purge. */
    private const OPTIONS = '/^(
        blog(name|description|_public|_charset) | home | siteurl | site_(icon|logo) | WPLANG | users_can_register
        | (date|time)_format | timezone_string | gmt_offset | start_of_week | use_smilies
        | show_on_front | page_(on_front|for_posts) | posts_per_(page|rss) | rss_use_excerpt | sticky_posts
        | permalink_structure | (category|tag)_base | wp_page_for_privacy_policy | wp_attachment_pages_enabled
        | comment_(order|registration) | comments_per_page | default_comments_page | (page|thread)_comments
        | thread_comments_depth | close_comments_.+ | require_name_email | show_comments_cookies_opt_in
        | show_avatars | avatar_.+ | (thumbnail|medium|large)_size_[wh]
        | theme_mods_.+ | widget_.+ | sidebars_widgets
    )$/x';

    /** WooCommerce's settings for how prices and stock show. Its REST API and commands save them with no other hook. */
    private const SHOP_OPTIONS = '/^woocommerce_(
        currency(_pos)? | price_(thousand_sep|decimal_sep|num_decimals|display_suffix)
        | calc_taxes | prices_include_tax | tax_(based_on|display_shop)
        | default_(country|customer_address) | (allowed|specific_allowed|all_except)_countries
        | manage_stock | hide_out_of_stock_items | stock_format | notify_(low|no)_stock_amount
    )$/x';
    private const AUTHOR_FIELDS = ['display_name', 'user_nicename', 'user_url', 'user_email'];
    private const AUTHOR_META = ['description', 'first_name', 'last_name', 'nickname'];

    private Purger $purger;

    public function __construct(Purger $purger)
    {
        $this->purger = $purger;
    }

    public function listen(): void
    {
        foreach (self::ACTIONS as $hook) {
            add_action($hook, fn () => $this->purger->add(Tag::SITE));
        }
        foreach (['added_option', 'updated_option', 'deleted_option'] as $hook) {
            add_action($hook, fn ($name) => $this->optionChanged((string) $name));
        }
        foreach (['added', 'updated', 'deleted'] as $change) {
            add_action("woocommerce_tax_rate_$change", fn () => $this->taxRateChanged());
        }
        add_action('profile_update', [$this, 'profileUpdated'], 10, 2);
        add_action('updated_user_meta', fn ($metaId, $id, $key) => $this->userMetaChanged((int) $id, "$key"), 10, 3);
        add_action('delete_user', fn ($id) => $this->authorChanged((int) $id));
    }

    /**
     * @param int|string $id
     * @param mixed $before
     */
    public function profileUpdated($id, $before = null): void
    {
        $after = get_userdata($id);
        foreach (self::AUTHOR_FIELDS as $field) {
            if ($after && $before instanceof WP_User && $before->$field !== $after->$field) {
                $this->authorChanged((int) $id);
            }
        }
    }

    private function optionChanged(string $name): void
    {
        $isSetting = preg_match(self::OPTIONS, $name)
            || isset(get_registered_settings()[$name])
            || (preg_match(self::SHOP_OPTIONS, $name) && Request::isDeliberate());
        if (apply_filters('weir_cache_option_purges', $isSetting, $name)) {
            $this->purger->add(Tag::SITE);
        }
    }

    /** Tax services save a rate for each customer's address at checkout, which must not purge the site. */
    private function taxRateChanged(): void
    {
        if (Request::isDeliberate()) {
            $this->purger->add(Tag::SITE);
        }
    }

    private function userMetaChanged(int $id, string $key): void
    {
        if (in_array($key, self::AUTHOR_META, true)) {
            $this->authorChanged($id);
        }
    }

    private function authorChanged(int $id): void
    {
        if (count_user_posts($id, array_values(get_post_types(['public' => true])), true) > 0) {
            $this->purger->add(Tag::SITE);
        }
    }
}

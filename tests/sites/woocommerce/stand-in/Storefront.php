<?php

declare(strict_types=1);

namespace StandIn;

use WP_Query;

/** The shop's pages, its shortcodes and its geolocation. */
final class Storefront
{
    private const PLACES = ['192.0.2.1' => 'DE', '192.0.2.2' => 'US:NY', '192.0.2.3' => 'US:TX'];

    public static function listen(): void
    {
        add_action('template_redirect', [self::class, 'redirectToPlace']);
        add_filter('template_include', function (string $template): string {
            return is_singular('product') || is_post_type_archive('product') ? __DIR__ . '/template.php' : $template;
        });
        add_filter('posts_clauses', [self::class, 'filterByPrice'], 10, 2);
        add_shortcode('add_to_cart', fn (array $given) => self::describe((int) $given['id']));
        add_shortcode('products', [self::class, 'cheapest']);
        add_shortcode('sale_products', [self::class, 'onSale']);
    }

    /** Such as "fern: 10 EUR, 5 instock, none." */
    public static function describe(int $id): string
    {
        $product = new Product($id);
        $rate = (int) get_option('stand_in_rate_' . self::place());
        $taxed = fn (string $price): float => (float) $price * (100 + $rate) / 100;
        $prices = implode(' or ', array_map($taxed, $product->variationPrices() ?: [$product->shown('price')]));
        return sprintf(
            '%s: %s %s, %d %s, %s.',
            get_post($id)->post_title,
            apply_filters('woocommerce_get_price_html', $prices, $product),
            get_option('woocommerce_currency', 'EUR'),
            $product->field('stock'),
            $product->shown('stock_status'),
            $product->field('sku') ?: 'none'
        );
    }

    /** A list whose results are reused, so that no query runs for it. */
    public static function cheapest(): string
    {
        global $wpdb;
        get_transient('product_query-transient-version');
        return self::describe((int) $wpdb->get_var('SELECT product_id FROM wc_product_meta_lookup ORDER BY min_price'));
    }

    public static function onSale(): string
    {
        global $wpdb;
        $ids = get_transient('wc_products_onsale') ?: $wpdb->get_col("SELECT post_id FROM wp_postmeta
            JOIN wc_product_meta_lookup ON product_id = post_id AND meta_key = '_sale_price' AND min_price = meta_value
        ");
        return implode(' ', array_map(fn ($id) => self::describe((int) $id), $ids));
    }

    /**
     * @param array<string, string> $clauses
     * @return array<string, string>
     */
    public static function filterByPrice(array $clauses, WP_Query $query): array
    {
        if ($query->is_main_query() && isset($_GET['min_price'])) {
            $clauses['join'] .= ' JOIN wc_product_meta_lookup ON product_id = ID';
            $clauses['where'] .= ' AND min_price >= ' . (int) $_GET['min_price'];
        }
        return $clauses;
    }

    /** After WC_Cache_Helper::geolocation_ajax_redirect. */
    public static function redirectToPlace(): void
    {
        if (get_option('woocommerce_default_customer_address') !== 'geolocation_ajax') {
            return;
        }
        $hash = apply_filters('woocommerce_geolocation_ajax_get_location_hash', substr(md5(self::place()), 0, 12));
        if ($hash !== ($_GET['v'] ?? null)) {
            wp_safe_redirect(home_url(add_query_arg('v', $hash)), 307);
            exit;
        }
    }

    private static function place(): string
    {
        $isLocating = strpos((string) get_option('woocommerce_default_customer_address'), 'geolocation') === 0;
        return $isLocating ? self::PLACES[$_SERVER['HTTP_X_REAL_IP'] ?? ''] ?? 'base' : 'base';
    }
}

<?php

declare(strict_types=1);

namespace StandIn;

/** A product or variation, after WC_Product and its data stores. */
final class Product
{
    /** @var array<int, int> parents whose variations have been saved */
    private static array $deferred = [];

    private int $id;

    /** As it is in the names of hooks. */
    private string $kind;

    public function __construct(int $id)
    {
        $this->id = $id;
        $this->kind = get_post_type($id) === 'product' ? 'product' : 'variation';
    }

    // phpcs:ignore PSR1.Methods.CamelCapsMethodName -- WooCommerce's name for it.
    public function get_id(): int
    {
        return $this->id;
    }

    public function field(string $name): string
    {
        return (string) get_post_meta($this->id, "_$name", true);
    }

    /** A field as a page gets it. */
    public function shown(string $name): string
    {
        $prefix = $this->kind === 'product' ? 'woocommerce_product' : 'woocommerce_product_variation';
        return apply_filters("{$prefix}_get_$name", $this->field($name), $this);
    }

    /** @return string[] read with SQL, as WooCommerce reads them from a transient: no hook names a variation */
    public function variationPrices(): array
    {
        global $wpdb;
        return $wpdb->get_col("SELECT meta_value FROM wp_postmeta JOIN wp_posts ON ID = post_id
            WHERE post_parent = $this->id AND post_status = 'publish' AND meta_key = '_price' ORDER BY ID");
    }

    public function isOnSale(): bool
    {
        return $this->field('sale_price') !== ''
            && (int) $this->field('sale_price_dates_from') <= time()
            && ((int) $this->field('sale_price_dates_to') ?: PHP_INT_MAX) >= time();
    }

    /**
     * A save that changes none of the post's own columns, and so fires no `post_updated`.
     *
     * @param array<string, int|string> $fields
     */
    public function save(array $fields): void
    {
        global $wpdb;
        $wpdb->update('wp_posts', ['post_modified' => current_time('mysql')], ['ID' => $this->id]);
        clean_post_cache($this->id);
        $updated = [];
        foreach ($fields as $name => $value) {
            if ($name === 'stock') {
                do_action("woocommerce_{$this->kind}_before_set_stock", $this);
            }
            if ($value === '' ? delete_post_meta($this->id, "_$name") : update_post_meta($this->id, "_$name", $value)) {
                $updated[] = $name;
            }
        }
        if (preg_grep('/price/', $updated)) {
            $this->applySale();
        }
        if (in_array('stock', $updated, true)) {
            do_action("woocommerce_{$this->kind}_set_stock", $this);
        }
        if (in_array('stock_status', $updated, true)) {
            do_action("woocommerce_{$this->kind}_set_stock_status", $this->id, $this->field('stock_status'), $this);
        }
        do_action('woocommerce_product_object_updated_props', $this, $updated);
        do_action('woocommerce_update_product' . ($this->kind === 'product' ? '' : '_variation'), $this->id, $this);
        $parent = wp_get_post_parent_id($this->id);
        if ($parent) {
            self::$deferred[$parent] = $parent;
        }
    }

    public function applySale(): void
    {
        update_post_meta($this->id, '_price', $this->field($this->isOnSale() ? 'sale_price' : 'regular_price'));
    }

    /** After the data store's update_product_stock. */
    public function writeStock(int $stock): void
    {
        global $wpdb;
        add_post_meta($this->id, '_stock', 0, true);
        $row = ['post_id' => $this->id, 'meta_key' => '_stock'];
        $wpdb->update('wp_postmeta', ['meta_value' => sprintf('%f', $stock)], $row);
        wp_cache_delete($this->id, 'post_meta');
        do_action('woocommerce_updated_product_stock', $this->id);
    }

    /** After wc_update_product_stock, which an order calls. */
    public function setStock(int $stock): void
    {
        do_action("woocommerce_{$this->kind}_before_set_stock", $this);
        $this->writeStock($stock);
        $this->save(['stock_status' => $stock > 0 ? 'instock' : 'outofstock']);
        do_action("woocommerce_{$this->kind}_set_stock", $this);
    }

    /** After sync_price, which deletes a parent's prices and adds them again, changed or not. */
    public static function syncDeferred(): void
    {
        foreach (self::$deferred as $id) {
            $parent = new self($id);
            delete_post_meta($id, '_price');
            foreach (array_unique($parent->variationPrices()) as $price) {
                add_post_meta($id, '_price', $price);
            }
            do_action('woocommerce_updated_product_price', $id);
            $parent->save([]);
        }
    }
}

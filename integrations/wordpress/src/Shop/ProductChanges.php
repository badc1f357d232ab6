<?php

declare(strict_types=1);

namespace WeirCache\Shop;

use WeirCache\PostChanges;

/**
 * Purges a product whose price or stock has changed, whoever's request changed it: orders and webhooks come as guests.
 * WooCommerce also deletes and rewrites these fields with the values that they had, so this compares a product's
 * fields before the request's first write with those at its end.
 */
final class ProductChanges
{
    private const FIELDS = [
        '_price',
        '_regular_price',
        '_sale_price',
        '_sale_price_dates_from',
        '_sale_price_dates_to',
        '_tax_class',
        '_tax_status',
        '_backorders',
        '_low_stock_amount',
        '_manage_stock',
        '_stock',
        '_stock_status',
    ];

    /** Each comparison costs two queries. A request that writes to more products purges the rest without one. */
    private const MAX_COMPARED = 500;

    private PostChanges $posts;

    /** @var array<int, ?string> each product's fields as they were, or null if that is not known */
    private array $before = [];

    public function __construct(PostChanges $posts)
    {
        $this->posts = $posts;
    }

    public function listen(): void
    {
        add_action('add_post_meta', fn ($id, $key) => $this->willWriteField((int) $id, (string) $key), 10, 2);
        foreach (['update_post_meta', 'delete_post_meta'] as $hook) {
            add_action($hook, fn ($metaIds, $id, $key) => $this->willWriteField((int) $id, (string) $key), 10, 3);
        }
        // WooCommerce writes stock with its own SQL, which WordPress's hooks do not see.
        foreach (['product', 'variation'] as $kind) {
            add_action("woocommerce_{$kind}_before_set_stock", fn ($product) => $this->willWrite($product->get_id()));
            add_action("woocommerce_{$kind}_set_stock", fn ($product) => $this->wrote($product->get_id()));
            add_action("woocommerce_{$kind}_set_stock_status", fn ($id) => $this->wrote((int) $id));
        }
        add_action('woocommerce_updated_product_stock', fn ($id) => $this->wrote((int) $id));
        // After WooCommerce has brought parents into line with their variations, and before the purge is sent.
        add_action('shutdown', fn () => $this->purgeChanged(), PHP_INT_MAX - 1);
    }

    private function willWriteField(int $id, string $key): void
    {
        if (in_array($key, self::FIELDS, true) && Product::isProductOrVariation($id)) {
            $this->willWrite($id);
        }
    }

    private function willWrite(int $id): void
    {
        $this->remember($id, static fn (): ?string => self::fieldsOf($id));
    }

    /** If no hook announced this write, what it replaced is not known. */
    private function wrote(int $id): void
    {
        $this->remember($id, static fn (): ?string => null);
    }

    private function remember(int $id, callable $readFields): void
    {
        if (array_key_exists($id, $this->before)) {
            return;
        }
        // PHP must reach the comparison even if the caller has hung up.
        ignore_user_abort(true);
        if (count($this->before) < self::MAX_COMPARED) {
            $this->before[$id] = $readFields();
        } else {
            $this->posts->editedById($id);
        }
    }

    private function purgeChanged(): void
    {
        foreach ($this->before as $id => $fields) {
            if ($fields === null || $fields !== self::fieldsOf($id)) {
                $this->posts->editedById($id);
            }
        }
        $this->before = [];
    }

    /** Null if it has none. Reads the database, since another request may have written since they were cached. */
    private static function fieldsOf(int $id): ?string
    {
        global $wpdb;
        $placeholders = implode(',', array_fill(0, count(self::FIELDS), '%s'));
        $rows = $wpdb->get_results($wpdb->prepare(
            "SELECT meta_key, meta_value FROM $wpdb->postmeta
             WHERE post_id = %d AND meta_key IN ($placeholders) AND meta_value != ''",
            $id,
            ...self::FIELDS
        ), ARRAY_N);
        $fields = [];
        foreach ($rows ?: [] as [$key, $value]) {
            // The same stock is written both as 5 and as 5.000000.
            $fields[] = "$key=" . (is_numeric($value) ? (float) $value : $value);
        }
        sort($fields);
        return $fields === [] ? null : implode(' ', $fields);
    }
}

<?php

declare(strict_types=1);

namespace WeirCache\Shop;

use WeirCache\Hook;
use WeirCache\ShownContent;
use WP_Query;

/** Watches a page being made, to learn of products that WooCommerce shows without WordPress's usual queries. */
final class ShownProducts
{
    /** Each is given a value and its product. They run for a grouped product's parts, and for a lone price or button. */
    private const PRODUCT_FILTERS = [
        'woocommerce_get_price_html',
        'woocommerce_product_get_price',
        'woocommerce_product_get_stock_quantity',
        'woocommerce_product_get_stock_status',
        'woocommerce_product_variation_get_price',
        'woocommerce_product_variation_get_stock_quantity',
        'woocommerce_product_variation_get_stock_status',
    ];

    /** WooCommerce reads the first for the products on sale, and the second before it reuses any list's results. */
    private const LIST_TRANSIENTS = ['wc_products_onsale', 'product_query-transient-version'];

    /** The tables that WooCommerce joins to a query, to filter it by price, stock or attribute. */
    private const LOOKUP_TABLES = '/wc_product_(meta|attributes)_lookup/';

    private ShownContent $content;

    public function __construct(ShownContent $content)
    {
        $this->content = $content;
    }

    public function listen(): void
    {
        foreach (self::PRODUCT_FILTERS as $hook) {
            Hook::watch($hook, fn ($value, $product = null) => $this->addProduct($product));
        }
        foreach (self::LIST_TRANSIENTS as $name) {
            Hook::watch("pre_transient_$name", fn () => $this->content->addListByAnyField(Product::TYPE));
        }
        Hook::watch('posts_pre_query', fn ($posts, $query) => $this->addQuery($query));
    }

    /**
     * Call once the page has its tags.
     *
     * @return ?int[] the products that the page depends on, or null if a change to any product could alter it
     */
    public function ids(): ?array
    {
        return $this->content->dependsOnAny(Product::TYPE) ? null : $this->content->shownIdsOf(Product::TYPE);
    }

    /** @param mixed $product a WC_Product, unless another plugin has called the hook with something else */
    private function addProduct($product): void
    {
        $id = is_object($product) && method_exists($product, 'get_id') ? (int) $product->get_id() : 0;
        $post = $id > 0 ? get_post($id) : null;
        if ($post) {
            // A variation's change purges its parent, and it may take its stock and tax from there.
            $this->content->addPost(Product::parentOf($post) ?? $post);
        }
    }

    private function addQuery(WP_Query $query): void
    {
        if (preg_match(self::LOOKUP_TABLES, (string) $query->request)) {
            $this->content->addListByAnyField(Product::TYPE);
        }
    }
}

<?php

/**
 * Plugin Name: Stand-in for WooCommerce
 * Description: Keeps products as WooCommerce does, and fires the hooks that matter to a cache in the same order.
 */

// phpcs:disable PSR1.Files.SideEffects -- A plugin's main file sets its constant and starts it.

declare(strict_types=1);

namespace StandIn;

define('WC_VERSION', '10.5.0');

require __DIR__ . '/Product.php';
require __DIR__ . '/Jobs.php';
require __DIR__ . '/Storefront.php';

add_action('init', function (): void {
    register_post_type('product', ['public' => true, 'has_archive' => 'shop']);
    register_post_type('product_variation');
});
add_action('shutdown', [Product::class, 'syncDeferred']);
Jobs::listen();
Storefront::listen();

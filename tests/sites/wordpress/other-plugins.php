<?php

// What other plugins do on a real site, as a must-use plugin.
// phpcs:disable PSR1.Files.SideEffects -- DONOTCACHEPAGE is a constant that is set while a page is made.

declare(strict_types=1);

add_shortcode('form', fn () => wp_nonce_field('form', '_wpnonce', false, false));

add_shortcode('do_not_cache', function (): void {
    defined('DONOTCACHEPAGE') || define('DONOTCACHEPAGE', true);
});

add_shortcode('flush', fn () => flush());

add_shortcode('cache_control', fn (array $given) => header("Cache-Control: {$given['value']}"));

add_shortcode('count_views', function (): void {
    update_post_meta(get_the_ID(), 'views', (int) get_post_meta(get_the_ID(), 'views', true) + 1);
});

add_shortcode('change_setting', function (): void {
    set_theme_mod('last_shown', microtime());
});

add_shortcode('price', fn () => 'Price: ' . get_post_meta(get_the_ID(), '_price', true));

add_shortcode('permalink', fn (array $given) => get_permalink((int) $given['id']));

// WP_HTTP_BLOCK_EXTERNAL lets a site call its own name, which would be looked up in DNS.
add_filter('pre_http_request', function ($answer, array $options, string $url) {
    return parse_url($url, PHP_URL_HOST) === '127.0.0.1' ? $answer : new WP_Error('blocked', 'Loopback only.');
}, 10, 3);

add_filter('pre_wp_mail', '__return_true');
add_filter('wp_is_comment_flood', '__return_false', PHP_INT_MAX);

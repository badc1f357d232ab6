<?php

declare(strict_types=1);

namespace StandIn;

/** What a test can have the shop do, and the kinds of request that it can happen in. The job is the request's body. */
final class Jobs
{
    public static function listen(): void
    {
        // A checkout, or another plugin's webhook.
        add_action('template_redirect', function (): void {
            if (isset($_GET['wc-ajax'])) {
                self::runPosted();
                exit;
            }
        }, 0);
        // Action Scheduler's runner.
        add_action('action_scheduler_run_queue', [self::class, 'runPosted']);
        add_action('wp_ajax_nopriv_as_async_request_queue_runner', function (): void {
            do_action('action_scheduler_run_queue', 'Async Request');
            wp_die();
        });
        // WooCommerce's API keys stand for a user.
        add_action('rest_api_init', fn () => register_rest_route('wc/v3', 'job', [
            'methods' => 'POST',
            'permission_callback' => fn () => (bool) wp_set_current_user(2),
            'callback' => [self::class, 'runPosted'],
        ]));
        add_action('woocommerce_scheduled_sales', [self::class, 'applySale']);
    }

    public static function runPosted(): void
    {
        [$job, $arguments] = json_decode(file_get_contents('php://input'), true);
        self::$job(...$arguments);
    }

    /** @param array<string, int|string> $fields */
    public static function create(string $name, array $fields, int $parent): int
    {
        $type = $parent ? 'product_variation' : 'product';
        $post = ['post_type' => $type, 'post_title' => $name, 'post_status' => 'publish', 'post_parent' => $parent];
        $id = wp_insert_post($post);
        self::save($id, $fields + ['stock' => 5, 'stock_status' => 'instock']);
        return $id;
    }

    /** @param array<string, int|string> $fields */
    public static function save(int $id, array $fields): void
    {
        (new Product($id))->save($fields);
    }

    public static function setStock(int $id, int $stock): void
    {
        (new Product($id))->setStock($stock);
    }

    public static function writeStock(int $id, int $stock): void
    {
        (new Product($id))->writeStock($stock);
    }

    /** After wc_apply_sale_state_for_product: a save that changes nothing, and then the price alone. */
    public static function applySale(int $id): void
    {
        self::save($id, []);
        (new Product($id))->applySale();
        delete_transient('wc_products_onsale');
    }

    public static function setOption(string $name, string $value): void
    {
        update_option("woocommerce_$name", $value);
    }

    /** WooCommerce keeps its rates in a table of its own. */
    public static function setTaxRate(string $place, int $percent): void
    {
        update_option("stand_in_rate_$place", $percent);
        do_action('woocommerce_tax_rate_updated', 1, []);
    }
}

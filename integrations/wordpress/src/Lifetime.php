<?php

declare(strict_types=1);

namespace WeirCache;

use WeirCache\Shop\SaleSchedule;

/** Ends a page's life early if time alone will make it wrong. */
final class Lifetime
{
    /** The life of a page while a scheduled post or sale is due, and its job has yet to run. */
    private const WHILE_DUE = MINUTE_IN_SECONDS;

    /** One that is overdue by more has missed its schedule, and must not keep lives short for ever. */
    private const MISSED_AFTER = DAY_IN_SECONDS;

    /** @var array<array-key, int> the life of each action's nonce */
    private array $nonceLives = [];

    public function listen(): void
    {
        $remember = function ($life, $action = -1) {
            if (is_scalar($action)) {
                $this->nonceLives[(string) $action] = (int) $life;
            }
            return $life;
        };
        add_filter('nonce_life', $remember, PHP_INT_MAX, 2);
    }

    /**
     * @param string[] $listedTypes
     * @param ?int[] $productIds the products that the page depends on, or null for all
     * @return ?int seconds, or null to leave it to Weir
     */
    public function limit(string $page, array $listedTypes, ?array $productIds): ?int
    {
        $limits = array_merge(
            $this->nonceLimits($page),
            self::scheduleLimits($listedTypes),
            self::saleLimits($productIds)
        );
        return $limits === [] ? null : min(DAY_IN_SECONDS, ...$limits);
    }

    /** @return int[] */
    private function nonceLimits(string $page): array
    {
        $limits = [];
        foreach ($this->nonceLives as $action => $life) {
            // WordPress makes nonces on every request, and prints few of them.
            if (strpos($page, wp_create_nonce($action)) !== false) {
                // Only half of its life is certain, and the last visitor needs time to use it.
                $limits[] = intdiv($life, 3);
            }
        }
        return $limits;
    }

    /**
     * WP-Cron runs only when a request reaches WordPress, which a hit does not.
     *
     * @param string[] $types
     * @return int[]
     */
    private static function scheduleLimits(array $types): array
    {
        global $wpdb;
        if ($types === []) {
            return [];
        }
        $placeholders = implode(',', array_fill(0, count($types), '%s'));
        $next = $wpdb->get_var($wpdb->prepare(
            "SELECT MIN(post_date_gmt) FROM $wpdb->posts
             WHERE post_status = 'future' AND post_date_gmt > %s AND post_type IN ($placeholders)",
            gmdate('Y-m-d H:i:s', time() - self::MISSED_AFTER),
            ...$types
        ));
        if ($next === null) {
            return [];
        }
        $wait = strtotime("$next UTC") - time();
        return [$wait > 0 ? $wait : self::WHILE_DUE];
    }

    /**
     * @param ?int[] $productIds
     * @return int[]
     */
    private static function saleLimits(?array $productIds): array
    {
        if ($productIds === [] || !defined('WC_VERSION')) {
            return [];
        }
        $sales = new SaleSchedule($productIds);
        $now = time();
        $next = $sales->nextChange($now);
        return array_merge(
            $next === null ? [] : [$next - $now],
            $sales->isDue($now - self::MISSED_AFTER, $now) ? [self::WHILE_DUE] : []
        );
    }
}

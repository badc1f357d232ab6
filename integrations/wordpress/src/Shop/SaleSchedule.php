<?php

declare(strict_types=1);

namespace WeirCache\Shop;

/**
 * The scheduled sales of some products and their variations.
 * WooCommerce shows its "Sale!" badge by the clock, but changes the price only when a scheduled job has run.
 */
final class SaleSchedule
{
    /** The SQL that selects the starts and ends of these sales, as the rows `date`. */
    private string $tables;
    private string $conditions;

    /** @param ?int[] $ids one or more products, or null for all */
    public function __construct(?array $ids)
    {
        global $wpdb;
        $this->tables = "$wpdb->postmeta date JOIN $wpdb->posts product ON product.ID = date.post_id";
        $this->conditions = "date.meta_key IN ('_sale_price_dates_from', '_sale_price_dates_to')
            AND product.post_status = 'publish'";
        if ($ids !== null) {
            $list = implode(',', array_map('intval', $ids));
            $this->conditions .= " AND (product.ID IN ($list) OR product.post_parent IN ($list))";
        }
    }

    /** The time of the next start or end, if there is one. */
    public function nextChange(int $now): ?int
    {
        global $wpdb;
        $next = $wpdb->get_var($wpdb->prepare(
            "SELECT MIN(date.meta_value + 0) FROM $this->tables WHERE $this->conditions AND date.meta_value >= %d",
            $now
        ));
        // A sale is still on in the second that it ends.
        return $next === null ? null : (int) $next + 1;
    }

    /** Whether a sale has started or ended between these times, and its price has yet to follow. */
    public function isDue(int $since, int $now): bool
    {
        global $wpdb;
        return (bool) $wpdb->get_var($wpdb->prepare(
            "SELECT 1 FROM $this->tables
             LEFT JOIN $wpdb->postmeta ends ON ends.post_id = product.ID AND ends.meta_key = '_sale_price_dates_to'
             JOIN $wpdb->postmeta price ON price.post_id = product.ID AND price.meta_key = '_price'
             JOIN $wpdb->postmeta wanted ON wanted.post_id = product.ID
                AND wanted.meta_key = IF(ends.meta_value BETWEEN 1 AND %d, '_regular_price', '_sale_price')
             WHERE $this->conditions AND date.meta_value BETWEEN %d AND %d
                AND wanted.meta_value != '' AND wanted.meta_value + 0 != price.meta_value + 0
             LIMIT 1",
            $now,
            $since,
            $now
        ));
    }
}

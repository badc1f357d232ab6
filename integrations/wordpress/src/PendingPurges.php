<?php

declare(strict_types=1);

namespace WeirCache;

/**
 * The purges that wait for Weir to confirm them, or for their pages to be warmed, as they stood when read.
 *
 * Each is a row of its own among the options, which is never rewritten: requests that rewrote one row
 * side by side would lose each other's tags. SQL keeps the options' caches out of it.
 */
final class PendingPurges
{
    private const UNCONFIRMED = 'weir_cache_pending_';
    private const UNWARMED = 'weir_cache_unwarmed_';

    /** What the rows' names begin with. */
    private string $prefix;

    /** @var array<string, string> JSON by the row's name */
    private array $rows = [];

    /** Those that Weir has not confirmed. */
    public static function read(): self
    {
        return new self(self::UNCONFIRMED);
    }

    /** Those that Weir has confirmed, and whose pages are still to be warmed. */
    public static function readUnwarmed(): self
    {
        return new self(self::UNWARMED);
    }

    private function __construct(string $prefix)
    {
        global $wpdb;
        $this->prefix = $prefix;
        $rows = $wpdb->get_results($wpdb->prepare(
            "SELECT option_name, option_value FROM $wpdb->options WHERE option_name LIKE %s ORDER BY option_id",
            $wpdb->esc_like($prefix) . '%'
        ));
        $this->rows = array_column($rows ?? [], 'option_value', 'option_name');
    }

    public function merged(): Purge
    {
        $merged = new Purge();
        foreach ($this->rows as $json) {
            $merged->absorb(Purge::fromArray((array) json_decode($json, true)));
        }
        return $merged;
    }

    /** The old rows go only once the new one is written. */
    public function replaceWith(Purge $purge): void
    {
        global $wpdb;
        $name = $this->prefix . bin2hex(random_bytes(8));
        $json = (string) wp_json_encode($purge);
        if ($wpdb->insert($wpdb->options, ['option_name' => $name, 'option_value' => $json, 'autoload' => 'no'])) {
            $this->remove();
            $this->rows = [$name => $json];
        }
    }

    public function remove(): void
    {
        global $wpdb;
        foreach (array_keys($this->rows) as $name) {
            $wpdb->delete($wpdb->options, ['option_name' => $name]);
        }
        $this->rows = [];
    }
}

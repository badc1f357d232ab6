<?php

declare(strict_types=1);

namespace WeirCache;

/** A constant in wp-config.php outranks what the settings page has stored. */
final class Settings
{
    public const URL_CONSTANT = 'WEIR_URL';
    public const TOKEN_CONSTANT = 'WEIR_TOKEN';
    public const WARM_CONSTANT = 'WEIR_WARM';

    /** An array, since options.php prints every option that is a plain string. */
    private const CONNECTION = 'weir_cache_connection';
    private const SITE_ID = 'weir_cache_site_id';
    private const WARM = 'weir_cache_warm';

    public static function url(): string
    {
        return defined(self::URL_CONSTANT) ? (string) constant(self::URL_CONSTANT) : self::stored('url');
    }

    public static function token(): string
    {
        return defined(self::TOKEN_CONSTANT) ? (string) constant(self::TOKEN_CONSTANT) : self::stored('token');
    }

    /** Whether purged pages are warmed. */
    public static function warms(): bool
    {
        $given = defined(self::WARM_CONSTANT) ? constant(self::WARM_CONSTANT) : get_option(self::WARM);
        return wp_validate_boolean($given);
    }

    public static function saveWarms(bool $warms): void
    {
        update_option(self::WARM, (int) $warms, false);
    }

    /** An empty value keeps the stored one. */
    public static function save(string $url, string $token): void
    {
        $connection = ['url' => $url ?: self::stored('url'), 'token' => $token ?: self::stored('token')];
        update_option(self::CONNECTION, $connection, false);
    }

    /** Random, so that it outlasts a change of the site's address. */
    public static function siteId(): string
    {
        if (!get_option(self::SITE_ID)) {
            update_option(self::SITE_ID, bin2hex(random_bytes(4)), true);
        }
        return (string) get_option(self::SITE_ID);
    }

    public static function remove(): void
    {
        delete_option(self::CONNECTION);
        delete_option(self::SITE_ID);
        delete_option(self::WARM);
    }

    private static function stored(string $field): string
    {
        return (string) (get_option(self::CONNECTION, [])[$field] ?? '');
    }
}

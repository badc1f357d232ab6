<?php

declare(strict_types=1);

namespace WeirCache\Shop;

use WeirCache\Hook;

/**
 * WooCommerce's "Default customer location", by which a guest's taxes or currency can depend on where they are.
 * A copy for each of Weir's countries would not be safe: WooCommerce has its own database of addresses, may
 * tell states apart, and puts crawlers at the shop's own address.
 */
final class Geolocation
{
    /** "Geolocate": one URL has different prices for different visitors. */
    private const PLAIN = 'geolocation';

    /** "Geolocate (with page caching support)": visitors are redirected to a URL whose `v` is a hash of their place. */
    private const IN_URL = 'geolocation_ajax';
    private const REDIRECT_STATUS = 307;

    /** The hash of this visitor's place, once WooCommerce has worked it out. */
    private ?string $placeHash = null;

    public function listen(): void
    {
        Hook::watch('woocommerce_geolocation_ajax_get_location_hash', fn ($hash) => $this->placeHash = (string) $hash);
    }

    /** Whether the shop's setting keeps every page with a product out of the cache. */
    public static function preventsCaching(): bool
    {
        return self::mode() === self::PLAIN && self::pricesMayDiffer();
    }

    /** Whether this answer is right only for the visitor's place, at a URL that visitors from elsewhere ask for too. */
    public function isForOnePlace(bool $showsProducts): bool
    {
        if (self::mode() === self::IN_URL && http_response_code() === self::REDIRECT_STATUS) {
            return true;
        }
        // Some sites turn the redirect off, and then `v` proves nothing.
        $isPlaceInUrl = $this->placeHash !== null && $this->placeHash === ($_GET['v'] ?? null);
        return $showsProducts && !$isPlaceInUrl && self::pricesMayDiffer();
    }

    /** Even without taxes: extensions set prices and currencies by the same location, and give no sign of it. */
    private static function pricesMayDiffer(): bool
    {
        $isLocating = in_array(self::mode(), [self::PLAIN, self::IN_URL], true);
        return (bool) apply_filters('weir_cache_prices_differ_by_place', $isLocating);
    }

    /** The option outlasts WooCommerce, so it counts only while that is active. */
    private static function mode(): ?string
    {
        return defined('WC_VERSION') ? (string) get_option('woocommerce_default_customer_address') : null;
    }
}

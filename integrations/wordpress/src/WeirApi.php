<?php

declare(strict_types=1);

namespace WeirCache;

use WeirCache\Warming\Outcome;
use WP_Error;

/** The calls that the plugin makes to Weir. */
final class WeirApi
{
    /** In seconds. */
    public const TIMEOUT = 10;

    /** Longer, since Weir fetches the pages from this site before it answers. */
    private const WARM_TIMEOUT = 15;

    private const PURGE_ROUTE = '/invalidate';
    private const WARM_ROUTE = '/weir/warm';

    /** @return ?string why it failed, or null if Weir has logged the purge */
    public static function purge(Purge $purge): ?string
    {
        $body = ['tags' => Tag::qualify($purge->tags)];
        if ($purge->isEveryPage) {
            $body['prefixes'] = [home_url('/')];
        }
        $reply = self::post(self::PURGE_ROUTE, $body, self::TIMEOUT);
        if (is_wp_error($reply)) {
            return $reply->get_error_message();
        }
        [$status, $answer] = $reply;
        // A wrong address may lead to a site that answers 200 to anything.
        if ($status === 200 && isset($answer['purge'])) {
            return null;
        }
        /* translators: 1: a URL, 2: an HTTP status */
        $format = __('%1$s answered %2$d, but not as Weir does. Check the address.', 'weir-cache');
        return self::refusalIn($status, $answer) ?? sprintf($format, self::endpoint(self::PURGE_ROUTE), $status);
    }

    /** @param string[] $urls */
    public static function warm(array $urls): Outcome
    {
        $sentAt = microtime(true);
        $reply = self::post(self::WARM_ROUTE, ['urls' => $urls], self::WARM_TIMEOUT);
        if (is_wp_error($reply)) {
            // WordPress gives a timeout the same code as any other failure.
            return Outcome::failed($reply->get_error_message(), microtime(true) - $sentAt > self::WARM_TIMEOUT - 1);
        }
        [$status, $answer] = $reply;
        if ($status === 200 && is_array($answer['results'] ?? null)) {
            return Outcome::of($urls, $answer['results']);
        }
        $refusal = self::refusalIn($status, $answer);
        if ($refusal !== null && $status !== 404) {
            return Outcome::failed($refusal);
        }
        // A Worker from before warming answers 404, or passes the call on to the site.
        $format = $status < 500
            /* translators: 1: a URL, 2: an HTTP status */
            ? __('%1$s answered %2$d without warming. The Worker may be too old: deploy a newer one.', 'weir-cache')
            /* translators: 1: a URL, 2: an HTTP status */
            : __('%1$s answered %2$d, but not as Weir does.', 'weir-cache');
        return Outcome::failed(sprintf($format, self::endpoint(self::WARM_ROUTE), $status));
    }

    /**
     * @param array<string, mixed> $body
     * @return array{int, array<string, mixed>}|WP_Error the answer's status and JSON, or why there is no answer
     */
    private static function post(string $route, array $body, int $timeout)
    {
        if (Settings::url() === '' || Settings::token() === '') {
            return new WP_Error('weir_cache_unset', __('Weir’s address and token are not set.', 'weir-cache'));
        }
        $response = wp_remote_post(self::endpoint($route), [
            'headers' => ['Authorization' => 'Bearer ' . Settings::token(), 'Content-Type' => 'application/json'],
            'body' => wp_json_encode($body),
            'timeout' => $timeout,
            // The token must not follow a redirect.
            'redirection' => 0,
            'limit_response_size' => 64 * KB_IN_BYTES,
        ]);
        if (is_wp_error($response)) {
            /* translators: %s: the error */
            $format = __('Weir could not be reached: %s', 'weir-cache');
            return new WP_Error('weir_cache_unreached', sprintf($format, $response->get_error_message()));
        }
        $answer = json_decode(wp_remote_retrieve_body($response), true);
        return [(int) wp_remote_retrieve_response_code($response), is_array($answer) ? $answer : []];
    }

    /** A path in the address is the Worker's API_PREFIX. */
    private static function endpoint(string $route): string
    {
        $url = untrailingslashit(Settings::url());
        return $url . (wp_parse_url($url, PHP_URL_PATH) ? '' : '/api') . $route;
    }

    /**
     * @param array<string, mixed> $answer
     * @return ?string Weir's error in words, or null if the answer is not one of Weir's errors
     */
    private static function refusalIn(int $status, array $answer): ?string
    {
        if (!is_string($answer['code'] ?? null) || !is_string($answer['detail'] ?? null)) {
            return null;
        }
        /* translators: 1: an HTTP status, 2: Weir's error code, 3: its explanation */
        $format = __('Weir answered %1$d (%2$s): %3$s', 'weir-cache');
        return sprintf($format, $status, $answer['code'], $answer['detail']);
    }
}

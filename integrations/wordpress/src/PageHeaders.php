<?php

declare(strict_types=1);

namespace WeirCache;

use WeirCache\Shop\Geolocation;
use WeirCache\Shop\ShownProducts;

/** Tells Weir whether to store a page, for how long, and under which tags. */
final class PageHeaders
{
    private const UNTAGGED = 'no-store, untagged';
    private const MAX_BUFFER_BYTES = 8 * MB_IN_BYTES;
    private const PERSONAL_COOKIES = '/^(wp-postpass_|comment_author_)/';

    private ShownContent $content;
    private ShownProducts $products;
    private Geolocation $geolocation;
    private Lifetime $lifetime;

    public function __construct()
    {
        $this->content = new ShownContent();
        $this->products = new ShownProducts($this->content);
        $this->geolocation = new Geolocation();
        $this->lifetime = new Lifetime();
    }

    /** Stands until a page has its tags, since no purge would find one that is sent before then. */
    public static function forbidStoring(): void
    {
        if (!headers_sent()) {
            header('Surrogate-Control: ' . self::UNTAGGED);
        }
    }

    public function listen(): void
    {
        $this->content->listen();
        $this->products->listen();
        $this->geolocation->listen();
        $this->lifetime->listen();
        // What a page shows is known only at its end, so it is held back until then.
        add_action('template_redirect', fn () => ob_start([$this, 'finish'], self::MAX_BUFFER_BYTES), PHP_INT_MIN);
    }

    public function finish(string $page, int $phase): string
    {
        $isWhole = ($phase & PHP_OUTPUT_HANDLER_START) && ($phase & PHP_OUTPUT_HANDLER_FINAL) && did_action('shutdown');
        if (!$isWhole || headers_sent() || self::isAuthorWithoutPosts()) {
            return $page;
        }
        $tags = $this->content->tags();
        $productIds = $this->products->ids();
        if (self::isPersonal() || $this->geolocation->isForOnePlace($productIds !== [])) {
            header('Cache-Control: private', false);
            return $page;
        }
        header('Cache-Groups: ' . $tags->header(), false);
        if (self::sent('Surrogate-Control') === self::UNTAGGED) {
            header_remove('Surrogate-Control');
        }
        // A lifetime would make Weir store a redirect or an error.
        if (http_response_code() === 200) {
            self::shorten($this->lifetime->limit($page, $this->content->listedTypes(), $productIds));
        }
        return $page;
    }

    /** Such a user may be any customer, so a change to one purges nothing. */
    private static function isAuthorWithoutPosts(): bool
    {
        global $wp_the_query;
        return $wp_the_query->is_author() && !$wp_the_query->posts;
    }

    private static function isPersonal(): bool
    {
        return is_user_logged_in()
            || (defined('DONOTCACHEPAGE') && DONOTCACHEPAGE)
            || is_preview()
            || isset($_GET['moderation-hash'])
            || isset($_GET['customize_changeset_uuid'])
            || !empty($_SESSION)
            || preg_grep(self::PERSONAL_COOKIES, array_keys($_COOKIE));
    }

    /** Surrogate-Control outranks the other headers, so it must not allow more than they do. */
    private static function shorten(?int $limit): void
    {
        if ($limit === null) {
            return;
        }
        $given = self::sent('Surrogate-Control') ?: self::sent('CDN-Cache-Control') ?: self::sent('Cache-Control');
        if (preg_match('/no-store|no-cache|private/i', $given)) {
            return;
        }
        if (preg_match('/s-maxage="?(\d+)/i', $given, $age) || preg_match('/max-age="?(\d+)/i', $given, $age)) {
            $limit = min($limit, (int) $age[1]);
        } elseif (self::sent('Expires') !== '') {
            $limit = min($limit, max(0, (int) strtotime(self::sent('Expires')) - time()));
        }
        header("Surrogate-Control: max-age=$limit");
    }

    private static function sent(string $name): string
    {
        $values = [];
        foreach (headers_list() as $line) {
            if (stripos($line, "$name:") === 0) {
                $values[] = trim(substr($line, strlen("$name:")));
            }
        }
        return implode(', ', $values);
    }
}

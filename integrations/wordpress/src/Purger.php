<?php

declare(strict_types=1);

namespace WeirCache;

use WeirCache\Warming\Warmer;

/** Gathers a request's changes, and purges them at its end: any sooner, Weir could fetch a half-saved page. */
final class Purger
{
    private const MAX_PAUSE = 5 * MINUTE_IN_SECONDS;

    private Purge $gathered;
    private Warmer $warmer;

    public function __construct(Warmer $warmer)
    {
        $this->warmer = $warmer;
        $this->gathered = new Purge();
    }

    public function listen(): void
    {
        // Any request retries, wp-cron.php's among them, so that retries do not depend on WP-Cron.
        add_action('shutdown', [$this, 'send'], PHP_INT_MAX, 0);
    }

    public function add(string ...$tags): void
    {
        ignore_user_abort(true);
        $this->gathered->add(...$tags);
    }

    public function addEveryPage(): void
    {
        $this->add(Tag::SITE);
        $this->gathered->isEveryPage = true;
    }

    /** Sends what was gathered, with any purge that is waiting. Returns false if that failed. */
    public function send(): bool
    {
        $pending = PendingPurges::read();
        $purge = $pending->merged();
        if ($this->gathered->isEmpty() && ($purge->isEmpty() || time() < $purge->retryAt)) {
            return true;
        }
        $purge->absorb($this->gathered);
        $this->gathered = new Purge();

        // Written first in case PHP dies, and so that other requests leave it alone meanwhile.
        $purge->retryAt = time() + 2 * WeirApi::TIMEOUT;
        $pending->replaceWith($purge);

        $purge->cause = WeirApi::purge($purge);
        if ($purge->cause === null) {
            $pending->remove();
            $this->warmer->queue($purge);
            return true;
        }
        $purge->failures++;
        $purge->retryAt = time() + (int) min(2 ** $purge->failures, self::MAX_PAUSE);
        $pending->replaceWith($purge);
        return false;
    }
}

<?php

declare(strict_types=1);

namespace WeirCache\Warming;

use WeirCache\PendingPurges;
use WeirCache\Purge;
use WeirCache\Request;
use WeirCache\Settings;
use WeirCache\WeirApi;

/**
 * Has Weir fetch purged pages again before visitors ask for them.
 *
 * Weir answers only once it has fetched them from this site. So the calls are made by a WP-Cron job, and never by the
 * request that made the edit. A page is tried once: if that fails, its next visitor fetches it.
 */
final class Warmer
{
    private const JOB = 'weir_cache_warm';

    /** On the free plan, a request to Weir has CPU time for about this many. */
    private const URLS_PER_CALL = 2;

    /** Bounds the pages of one run. With the pause between runs, it bounds the calls that an import causes. */
    private const MAX_URLS = 20;

    private bool $isDeactivated = false;

    public function listen(): void
    {
        add_action(self::JOB, [self::class, 'run']);
    }

    /** Adds a purge that Weir has confirmed to those that the next run warms. */
    public function queue(Purge $confirmed): void
    {
        // A page that changes a setting whenever it is made would otherwise be purged and warmed for ever.
        if ($this->isDeactivated || Request::isWarming() || !Settings::warms()) {
            return;
        }
        $queue = PendingPurges::readUnwarmed();
        $unwarmed = $queue->merged();
        $unwarmed->add(...$confirmed->tags);
        $queue->replaceWith($unwarmed);
        self::schedule();
    }

    /** Deactivating purges the site when the request ends, which must not schedule the job again. */
    public function deactivate(): void
    {
        $this->isDeactivated = true;
        self::reset();
    }

    /** Removes all that warming has stored or scheduled. */
    public static function reset(): void
    {
        wp_clear_scheduled_hook(self::JOB);
        PendingPurges::readUnwarmed()->remove();
        Report::remove();
    }

    /** When the next run is due, or null if none is scheduled. */
    public static function dueAt(): ?int
    {
        return wp_next_scheduled(self::JOB) ?: null;
    }

    /** The WP-Cron job. */
    public static function run(): void
    {
        $queue = PendingPurges::readUnwarmed();
        $tags = Settings::warms() ? $queue->merged()->tags : [];
        // The job may have been scheduled during the last run, before that knew how long its pause would be.
        if ($tags !== [] && time() < self::pausedUntil()) {
            self::schedule();
            return;
        }
        $queue->remove();
        $urls = $tags === [] ? [] : PurgedPages::urls($tags);
        if ($urls !== []) {
            self::warm($urls);
        }
    }

    /** @param string[] $urls */
    private static function warm(array $urls): void
    {
        $report = Report::start(count($urls), min(count($urls), self::MAX_URLS));
        // Saved at every step, so that it is true even if PHP is stopped on the way.
        $report->save();
        foreach (array_chunk(array_slice($urls, 0, self::MAX_URLS), self::URLS_PER_CALL) as $batch) {
            $report->add(WeirApi::warm($batch));
            $report->save();
            if ($report->cause !== null) {
                return;
            }
        }
    }

    private static function schedule(): void
    {
        // WordPress read its schedule when this request began, and WP-Cron may have run the job since.
        wp_cache_delete('alloptions', 'options');
        if (self::dueAt() === null) {
            wp_schedule_single_event(max(time(), self::pausedUntil()), self::JOB);
        }
    }

    private static function pausedUntil(): int
    {
        $last = Report::last();
        if ($last === null) {
            return 0;
        }
        // If PHP has one worker and the job is using it, Weir cannot fetch a page, and the whole site waits until the
        // call times out. That must not happen after every edit.
        return $last->startedAt + ($last->hasTimedOut ? HOUR_IN_SECONDS : MINUTE_IN_SECONDS);
    }
}

<?php

declare(strict_types=1);

namespace WeirCache;

/** The request that WordPress is answering. */
final class Request
{
    /**
     * Whether an editor, a command or a scheduled job is at work, and not a visitor.
     * What a visitor's request writes, such as a count of views, would purge at every visit.
     */
    public static function isDeliberate(): bool
    {
        return wp_doing_cron()
            || PHP_SAPI === 'cli'
            // Action Scheduler, WooCommerce's queue of jobs, also runs in a guest's request to admin-ajax.php.
            || doing_action('action_scheduler_run_queue')
            || (did_action('init') && !wp_using_themes() && current_user_can('edit_posts'))
            || (defined('REST_REQUEST') && current_user_can('edit_posts'));
    }

    /** Whether Weir is fetching this page to warm it. */
    public static function isWarming(): bool
    {
        return strpos((string) ($_SERVER['HTTP_USER_AGENT'] ?? ''), 'Weir-Warm') !== false;
    }
}

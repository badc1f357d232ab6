<?php

// The part of the settings page that says how warming last went, and whether pages are waiting.

declare(strict_types=1);

namespace WeirCache;

if (!defined('ABSPATH')) {
    exit;
}

$report = Warming\Report::last();
$dueAt = Warming\Warmer::dueAt();
$timeOf = static fn (int $moment): string => (string) wp_date('Y-m-d H:i:s', $moment);

$lines = [];
if ($report === null) {
    $lines[] = __('Nothing has been warmed yet.', 'weir-cache');
} else {
    /* translators: 1: a date and time, 2: how many pages were stored, 3: how many were to be */
    $format = __('Last run, %1$s: %2$d of %3$d pages warmed.', 'weir-cache');
    $lines[] = sprintf($format, $timeOf($report->startedAt), $report->stored, $report->named);
    if ($report->named > $report->planned) {
        /* translators: %d: a number of pages */
        $lines[] = sprintf(__('A run tries only the first %d.', 'weir-cache'), $report->planned);
    }
    if (!$report->hasEnded()) {
        $lines[] = __('It is still running, or PHP was stopped before it ended.', 'weir-cache');
    }
    if ($report->cause !== null) {
        /* translators: %s: the cause */
        $lines[] = sprintf(__('It stopped early. %s', 'weir-cache'), $report->cause);
    }
    if ($report->hasTimedOut) {
        $lines[] = __('After a timeout, warming pauses for an hour, or until these settings are saved.', 'weir-cache');
        $lines[] = __('If PHP has only one worker, run WP-Cron from the command line.', 'weir-cache');
    }
    foreach ($report->refusals as $url => $reason) {
        /* translators: 1: a URL, 2: Weir's explanation */
        $lines[] = sprintf(__('%1$s was not warmed. %2$s', 'weir-cache'), $url, $reason);
    }
}
if ($dueAt !== null) {
    /* translators: %s: a date and time */
    $lines[] = sprintf(__('Pages are waiting for the first run of WP-Cron after %s.', 'weir-cache'), $timeOf($dueAt));
}
?>
<h2><?php esc_html_e('Warming', 'weir-cache'); ?></h2>
<div id="weir-cache-warming">
    <?php foreach ($lines as $line) : ?>
        <p><?php echo esc_html($line); ?></p>
    <?php endforeach; ?>
</div>

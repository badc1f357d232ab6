<?php

declare(strict_types=1);

namespace WeirCache\Warming;

/** How a run of warming went. The last one is kept in an option. */
final class Report
{
    private const OPTION = 'weir_cache_last_warming';

    public int $startedAt = 0;

    /** How many purged pages could be named. */
    public int $named = 0;

    /** How many of them the run set out to warm. */
    public int $planned = 0;

    public int $stored = 0;

    /** @var array<string, string> why Weir did not store a page, by its URL */
    public array $refusals = [];

    /** Why the run stopped early, if a call failed. */
    public ?string $cause = null;

    public bool $hasTimedOut = false;

    public static function start(int $named, int $planned): self
    {
        $report = new self();
        $report->startedAt = time();
        $report->named = $named;
        $report->planned = $planned;
        return $report;
    }

    public static function last(): ?self
    {
        $fields = get_option(self::OPTION);
        if (!is_array($fields)) {
            return null;
        }
        $report = new self();
        foreach (array_intersect_key($fields, get_object_vars($report)) as $name => $value) {
            $report->$name = $value;
        }
        return $report;
    }

    public static function remove(): void
    {
        delete_option(self::OPTION);
    }

    public function add(Outcome $outcome): void
    {
        $this->stored += $outcome->stored;
        $this->refusals += $outcome->refusals;
        $this->cause = $outcome->cause;
        $this->hasTimedOut = $outcome->hasTimedOut;
    }

    /** False while the run goes on, and if PHP was stopped during it. */
    public function hasEnded(): bool
    {
        return $this->cause !== null || $this->stored + count($this->refusals) >= $this->planned;
    }

    public function save(): void
    {
        update_option(self::OPTION, get_object_vars($this), false);
    }
}

<?php

declare(strict_types=1);

namespace WeirCache\Warming;

/** What came of one call that asked Weir to warm pages. */
final class Outcome
{
    /** How many of the pages Weir has now. */
    public int $stored = 0;

    /** @var array<string, string> why each of the others was not stored, by its URL */
    public array $refusals = [];

    /** Why the call as a whole failed, if it did. */
    public ?string $cause = null;

    public bool $hasTimedOut = false;

    public static function failed(string $cause, bool $hasTimedOut = false): self
    {
        $outcome = new self();
        $outcome->cause = $cause;
        $outcome->hasTimedOut = $hasTimedOut;
        return $outcome;
    }

    /**
     * @param string[] $urls
     * @param mixed[] $results Weir's result for each URL, in the same order
     */
    public static function of(array $urls, array $results): self
    {
        $outcome = new self();
        foreach ($urls as $index => $url) {
            $result = $results[$index] ?? null;
            if (($result['stored'] ?? null) === true) {
                $outcome->stored++;
            } elseif (is_string($result['detail'] ?? null)) {
                $outcome->refusals[$url] = $result['detail'];
            } else {
                $outcome->refusals[$url] = __('Weir gave no reason.', 'weir-cache');
            }
        }
        return $outcome;
    }
}

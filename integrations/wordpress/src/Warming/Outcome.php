<?php

declare(strict_types=1);

namespace WeirCache\Warming;

/** What came of one call that asked Weir to warm pages. */
final class Outcome
{
    /** After one of these reasons the next page would fare no better, or would burden a site that is struggling. */
    private const ENDS_A_RUN = ['origin-error', 'quota', 'paused'];

    /** How many of the pages Weir has now. */
    public int $stored = 0;

    /** @var array<string, string> why each of the others was not stored, by its URL */
    public array $refusals = [];

    /** Why no further call is to be made, if none is. */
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
            if (in_array($result['reason'] ?? null, self::ENDS_A_RUN, true)) {
                $outcome->cause ??= $outcome->refusals[$url] ?? null;
            }
        }
        return $outcome;
    }
}

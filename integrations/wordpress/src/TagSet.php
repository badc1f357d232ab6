<?php

declare(strict_types=1);

namespace WeirCache;

/** One page's tags. Each may name a broader one, which is purged whenever it is. */
final class TagSet
{
    /** nginx allows 4 KB for all of an answer's headers. */
    private const MAX_HEADER_BYTES = 2000;

    /** @var array<string, string> each tag, with its broader one */
    private array $tags = [Tag::SITE => Tag::SITE];

    public function add(string $tag, ?string $broader = null): void
    {
        $this->tags[$tag] = $broader ?? $tag;
    }

    public function has(string $tag): bool
    {
        return isset($this->tags[$tag]);
    }

    public function remove(string $tag): void
    {
        unset($this->tags[$tag]);
    }

    /** The value of Cache-Groups. The largest families give way to their broader tag until it fits. */
    public function header(): string
    {
        $tags = $this->tags;
        $families = array_count_values($tags);
        arsort($families);
        foreach (array_keys($families) as $broader) {
            if (strlen(self::format($tags)) <= self::MAX_HEADER_BYTES) {
                break;
            }
            $tags = array_diff($tags, [$broader]) + [$broader => $broader];
        }
        return self::format($tags);
    }

    /** @param array<string, string> $tags */
    private static function format(array $tags): string
    {
        return '"' . implode('", "', Tag::qualify(array_keys($tags))) . '"';
    }
}

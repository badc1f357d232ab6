<?php

declare(strict_types=1);

namespace WeirCache;

/** The names that pages and purges share. */
final class Tag
{
    /** On every page. */
    public const SITE = 'site';

    /** A list of comments from any post. */
    public const COMMENTS = 'comments';

    /** Anything of this post. */
    public static function post(int $id): string
    {
        return "post-$id";
    }

    /** Only this post's title or address. */
    public static function link(int $id): string
    {
        return "link-$id";
    }

    /** Links to the posts before and after this one. */
    public static function neighbours(int $id): string
    {
        return "near-$id";
    }

    /** Which posts of this type there are, their terms and their order. */
    public static function listOf(string $postType): string
    {
        return "list-$postType";
    }

    /** Anything of any post of this type. */
    public static function anyOf(string $postType): string
    {
        return "any-$postType";
    }

    public static function term(int $id): string
    {
        return "term-$id";
    }

    /** Any term of this taxonomy, and how many posts it has. */
    public static function termsOf(string $taxonomy): string
    {
        return "terms-$taxonomy";
    }

    /**
     * @param string[] $tags
     * @return int[] the ids in those that `post` made
     */
    public static function postIdsIn(array $tags): array
    {
        return array_map('intval', array_values(preg_filter('/^post-(\d+)$/', '$1', $tags)));
    }

    /**
     * @param string[] $tags
     * @return int[] the ids in those that `term` made
     */
    public static function termIdsIn(array $tags): array
    {
        return array_map('intval', array_values(preg_filter('/^term-(\d+)$/', '$1', $tags)));
    }

    /**
     * Tags are global to a Worker, which may hold records and other sites too.
     *
     * @param string[] $tags
     * @return string[]
     */
    public static function qualify(array $tags): array
    {
        $site = Settings::siteId();
        return array_map(static fn (string $tag): string => "wp$site-" . sanitize_key($tag), array_values($tags));
    }
}

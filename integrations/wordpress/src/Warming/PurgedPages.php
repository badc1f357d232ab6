<?php

declare(strict_types=1);

namespace WeirCache\Warming;

use WeirCache\Tag;
use WP_Post;
use WP_Term;

/** Names the public pages that a purge's tags stand for, as the site is now and not as it was at the purge. */
final class PurgedPages
{
    /** How many of the newest posts stand for a purge of the whole site. */
    private const RECENT_POSTS = 5;

    /**
     * @param string[] $tags
     * @return string[] each URL once, with the home page and the posts before the archives
     */
    public static function urls(array $tags): array
    {
        $posts = array_filter(array_map('get_post', Tag::postIdsIn($tags)), [self::class, 'hasPages']);
        $listedTypes = array_filter(get_post_types(), static fn ($type) => in_array(Tag::listOf($type), $tags, true));
        $urls = [
            self::home(),
            ...array_map([self::class, 'permalink'], [...$posts, ...self::recentPosts($tags)]),
            ...array_map([self::class, 'termArchive'], array_map('get_term', Tag::termIdsIn($tags))),
            ...array_map([self::class, 'typeArchive'], array_values($listedTypes)),
            ...array_merge([], ...array_map([self::class, 'archivesOf'], $posts)),
        ];
        return self::onThisSite((array) apply_filters('weir_cache_warm_urls', self::onThisSite($urls)));
    }

    /** An attachment has a page too, but hardly anyone visits it. */
    private static function hasPages(?WP_Post $post): bool
    {
        return $post && $post->post_type !== 'attachment' && is_post_type_viewable($post->post_type);
    }

    /** Null unless anyone may read the post. */
    private static function permalink(?WP_Post $post): ?string
    {
        $isOpen = $post && is_post_publicly_viewable($post) && $post->post_password === '';
        return $isOpen ? (get_permalink($post) ?: null) : null;
    }

    private static function home(): ?string
    {
        $page = self::pageChosenAs('page_on_front');
        return $page ? self::permalink($page) : home_url('/');
    }

    /** The page that Settings > Reading has made the home page or the posts page. */
    private static function pageChosenAs(string $option): ?WP_Post
    {
        $id = get_option('show_on_front') === 'page' ? (int) get_option($option) : 0;
        return $id > 0 ? get_post($id) : null;
    }

    /**
     * @param string[] $tags
     * @return array<?WP_Post> for a purge of the whole site, the posts page and the newest posts
     */
    private static function recentPosts(array $tags): array
    {
        if (!in_array(Tag::SITE, $tags, true)) {
            return [];
        }
        $newest = get_posts(['numberposts' => self::RECENT_POSTS, 'has_password' => false]);
        return [self::pageChosenAs('page_for_posts'), ...$newest];
    }

    /** @return array<?string> the lists that show the post, or did until it was withdrawn */
    private static function archivesOf(WP_Post $post): array
    {
        $archives = [self::typeArchive($post->post_type)];
        foreach (get_object_taxonomies($post->post_type) as $taxonomy) {
            $terms = get_the_terms($post, $taxonomy);
            array_push($archives, ...array_map([self::class, 'termArchive'], is_array($terms) ? $terms : []));
        }
        // An author's archive lists only the type "post", and is not stored while it is empty.
        if ($post->post_type === 'post' && get_userdata($post->post_author)) {
            $hasPosts = count_user_posts($post->post_author, 'post', true) > 0;
            $archives[] = $hasPosts ? get_author_posts_url((int) $post->post_author) : null;
        }
        return $archives;
    }

    private static function typeArchive(string $type): ?string
    {
        if ($type === 'post') {
            return self::permalink(self::pageChosenAs('page_for_posts'));
        }
        return is_post_type_viewable($type) ? (get_post_type_archive_link($type) ?: null) : null;
    }

    /** @param mixed $term what WordPress gave for a term, which may have been deleted */
    private static function termArchive($term): ?string
    {
        $url = $term instanceof WP_Term && is_taxonomy_viewable($term->taxonomy) ? get_term_link($term) : null;
        return is_string($url) ? $url : null;
    }

    /**
     * Plugins can point a permalink at another site, and the filter can return anything.
     *
     * @param mixed[] $urls
     * @return string[]
     */
    private static function onThisSite(array $urls): array
    {
        $own = array_filter([self::authorityOf(home_url()), self::authorityOf(site_url())]);
        $kept = [];
        foreach (array_filter($urls, 'is_string') as $url) {
            if (in_array(self::authorityOf($url), $own, true)) {
                $kept[] = explode('#', $url)[0];
            }
        }
        return array_values(array_unique($kept));
    }

    /** The host and port, or null if it is not a full web address. */
    private static function authorityOf(string $url): ?string
    {
        return preg_match('~^https?://([^/?#]+)~i', $url, $match) ? strtolower($match[1]) : null;
    }
}

<?php

declare(strict_types=1);

namespace WeirCache;

use WP_Comment_Query;
use WP_Post;
use WP_Query;
use WP_Term;
use WP_Term_Query;

/** Watches a page being made, to learn what it shows. */
final class ShownContent
{
    /** The orders that only a change to `Tag::listOf` can upset. */
    private const LIST_ORDERS = ['', 'none', 'rand', 'id', 'date', 'post_date', 'menu_order', 'post__in'];

    /** Each bare id would cost a query, and more than this are too many to name in the header. */
    private const MAX_BARE_IDS = 100;

    private TagSet $tags;

    /** @var array<int, WP_Query> */
    private array $queries = [];

    /** @var array<int, int> */
    private array $shownIds = [];

    /** @var array<string, string> */
    private array $listedTypes = [];

    public function __construct()
    {
        $this->tags = new TagSet();
    }

    public function listen(): void
    {
        // Unlike the filters on a query's results, this one also runs for get_posts().
        Hook::watch('posts_pre_query', fn ($posts, $query) => $this->queries[spl_object_id($query)] = $query);
        Hook::watch('the_post', fn ($post) => $this->addPost($post));
        foreach (['get_the_excerpt', 'post_thumbnail_id', 'wp_get_attachment_url'] as $hook) {
            Hook::watch($hook, fn ($value, $post = null) => $this->addPost($post));
        }
        foreach (['the_title', 'post_link', 'page_link', 'post_type_link', 'attachment_link'] as $hook) {
            Hook::watch($hook, fn ($value, $post = null) => $this->addLink($post));
        }
        foreach (['get_previous_post_where', 'get_next_post_where'] as $hook) {
            Hook::watch($hook, fn ($sql, $inTerm = false, $except = []) => $this->addNeighbours($inTerm || $except));
        }
        Hook::watch('get_pages', fn ($pages, $args = []) => $this->addList($args['post_type'] ?? 'page'));
        Hook::watch('getarchives_where', fn ($sql, $args = []) => $this->addList($args['post_type'] ?? 'post'));
        Hook::watch('get_calendar', fn () => $this->addList('post'));
        // Unlike render_block_data, this one also runs for the links at the top of a navigation.
        Hook::watch('render_block', fn ($html, $block = []) => $this->addBlock((array) $block));
        Hook::watch('term_link', fn ($link, $term = null) => $this->addTerms([$term]));
        Hook::watch('get_the_terms', fn ($terms) => $this->addTerms(is_array($terms) ? $terms : []));
        Hook::watch('terms_pre_query', fn ($terms, $query) => $this->addTermQuery($query));
        Hook::watch('comments_pre_query', fn ($comments, $query) => $this->addCommentQuery($query));
    }

    /** Call once the page is complete. */
    public function tags(): TagSet
    {
        foreach ($this->queries as $query) {
            $this->addQuery($query);
        }
        foreach ($this->shownIds as $id) {
            $this->tags->remove(Tag::link($id));
        }
        return $this->tags;
    }

    /** @return string[] the post types of which a new post could appear on this page */
    public function listedTypes(): array
    {
        return array_values($this->listedTypes);
    }

    /** @return int[] */
    public function shownIdsOf(string $type): array
    {
        return array_values(array_filter($this->shownIds, static fn (int $id): bool => get_post_type($id) === $type));
    }

    /** Whether an edit to any post of this type could alter the page. */
    public function dependsOnAny(string $type): bool
    {
        return $this->tags->has(Tag::anyOf($type));
    }

    /** Notes a list that a mere edit could bring a post of this type into. */
    public function addListByAnyField(string $type): void
    {
        $this->addList($type);
        $this->tags->add(Tag::anyOf($type));
    }

    /** @param mixed $given a post or its id */
    private static function content($given): ?WP_Post
    {
        $post = $given ? get_post($given) : null;
        return $post && $post->ID > 0 && PostKind::isContent($post->post_type) ? $post : null;
    }

    /** @param mixed $given a post or its id */
    public function addPost($given): void
    {
        $post = self::content($given);
        if ($post) {
            $this->shownIds[$post->ID] = (int) $post->ID;
            $this->tags->add(Tag::post((int) $post->ID), Tag::anyOf($post->post_type));
        }
    }

    /** @param mixed $given a post or its id */
    private function addLink($given): void
    {
        $post = self::content($given);
        if (!$post) {
            return;
        }
        // A child's address comes from its ancestors, and an attachment is as public as its parent.
        foreach (array_filter([$post, ...array_map([self::class, 'content'], get_post_ancestors($post))]) as $part) {
            $this->tags->add(Tag::link((int) $part->ID), Tag::anyOf($part->post_type));
        }
    }

    private function addList(string $type): void
    {
        $this->listedTypes[$type] = $type;
        $this->tags->add(Tag::listOf($type));
    }

    private function addNeighbours(bool $dependsOnTerms): void
    {
        $post = get_post();
        if (!$post) {
            return;
        }
        $this->listedTypes[$post->post_type] = $post->post_type;
        $this->tags->add(Tag::neighbours((int) $post->ID), Tag::anyOf($post->post_type));
        if ($dependsOnTerms) {
            $this->addList($post->post_type);
        }
    }

    /** @param array{blockName?: ?string, attrs?: array<string, mixed>} $block */
    private function addBlock(array $block): void
    {
        $attributes = $block['attrs'] ?? [];
        // Older navigation links have a type and no kind.
        $kind = $attributes['kind'] ?? $attributes['type'] ?? null;
        if (($block['blockName'] ?? null) === 'core/block') {
            $this->addPost($attributes['ref'] ?? null);
        } elseif (in_array($kind, ['post-type', 'post', 'page'], true)) {
            // A navigation link, which is hidden while its post is not public.
            $this->addLink($attributes['id'] ?? null);
        }
    }

    private function addQuery(WP_Query $query): void
    {
        $posts = $query->posts ?? [];
        $isBulk = count($posts) > self::MAX_BARE_IDS && !reset($posts) instanceof WP_Post;
        foreach ($isBulk ? [] : $posts as $post) {
            $this->addPost(is_object($post) ? $post->ID : $post);
        }
        if ($query->is_main_query()) {
            $this->addSubject($query->get_queried_object());
        }
        if ($query->is_singular && $query->posts) {
            return;
        }
        if ($query->is_comment_feed) {
            $this->tags->add(Tag::COMMENTS);
        }
        foreach (array_filter(self::typesOf($query), [PostKind::class, 'isContent']) as $type) {
            $this->addList($type);
            if ($isBulk || self::dependsOnAnyField($query)) {
                $this->tags->add(Tag::anyOf($type));
            }
        }
    }

    /** @param mixed $subject what the page is about */
    private function addSubject($subject): void
    {
        $this->addTerms([$subject]);
        if ($subject instanceof WP_Post) {
            $this->addPost($subject);
            $this->addLink($subject);
        }
    }

    /** @return string[] */
    private static function typesOf(WP_Query $query): array
    {
        $types = array_filter((array) $query->get('post_type'), static fn ($type) => $type && is_string($type));
        if (in_array('any', $types, true) || ($types === [] && ($query->is_tax || $query->is_singular))) {
            return get_post_types(['exclude_from_search' => false]);
        }
        return $types === [] ? ['post'] : array_filter($types, 'post_type_exists');
    }

    /** Whether a mere edit could bring a post into the results. */
    private static function dependsOnAnyField(WP_Query $query): bool
    {
        $order = $query->get('orderby');
        $fields = is_array($order) ? array_keys($order) : explode(' ', (string) $order);
        return $query->is_search
            || !empty($query->meta_query->queries)
            || array_diff(array_map(static fn ($field) => strtolower((string) $field), $fields), self::LIST_ORDERS);
    }

    /** @param mixed[] $terms */
    private function addTerms(array $terms): void
    {
        foreach ($terms as $term) {
            if ($term instanceof WP_Term) {
                $this->tags->add(Tag::term((int) $term->term_id), Tag::termsOf($term->taxonomy));
            }
        }
    }

    private function addTermQuery(WP_Term_Query $query): void
    {
        foreach (['object_ids', 'slug', 'name', 'term_taxonomy_id'] as $lookup) {
            if (!empty($query->query_vars[$lookup])) {
                return;
            }
        }
        foreach ($query->query_vars['taxonomy'] ?: get_taxonomies(['public' => true]) as $taxonomy) {
            $this->tags->add(Tag::termsOf($taxonomy));
        }
    }

    private function addCommentQuery(WP_Comment_Query $query): void
    {
        if (!empty($query->query_vars['post_id'])) {
            $this->addPost($query->query_vars['post_id']);
        } elseif (empty($query->query_vars['parent__in'])) {
            $this->tags->add(Tag::COMMENTS);
        }
    }
}

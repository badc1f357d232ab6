<?php

declare(strict_types=1);

namespace WeirCache;

use WeirCache\Shop\Product;
use WP_Post;

final class PostChanges
{
    private const LIST_FIELDS = ['post_status', 'post_type', 'post_date', 'post_author', 'post_parent', 'menu_order'];
    private const LINK_FIELDS = ['post_title', 'post_name', 'post_password'];
    private const UNSEEN_META = '/^_(edit_|wp_old_|wp_trash_|oembed_|pingme$|encloseme$|trackbackme$)/';

    private Purger $purger;

    public function __construct(Purger $purger)
    {
        $this->purger = $purger;
    }

    public function listen(): void
    {
        add_action('post_updated', [$this, 'updated'], 10, 3);
        add_action('attachment_updated', [$this, 'updated'], 10, 3);
        // This alone tells of a new post, and of one that WP-Cron publishes.
        add_action('transition_post_status', [$this, 'transitioned'], 10, 3);
        add_action('add_attachment', fn ($id) => $this->moved(get_post($id)));
        add_action('deleted_post', fn ($id, $post = null) => $this->moved($post), 10, 2);
        foreach (['added_post_meta', 'updated_post_meta', 'deleted_post_meta'] as $hook) {
            add_action($hook, fn ($metaId, $id, $key) => $this->metaChanged((int) $id, (string) $key), 10, 3);
        }
        add_action('weir_cache_purge_post', fn ($id) => $this->editedById((int) $id));
    }

    /** @param int|string $id */
    public function updated($id, WP_Post $after, WP_Post $before): void
    {
        if (self::differ($before, $after, self::LIST_FIELDS)) {
            $this->moved($before);
            $this->moved($after);
        } elseif (self::differ($before, $after, self::LINK_FIELDS)) {
            $this->edited($after, Tag::link($after->ID));
        } else {
            $this->edited($after);
        }
    }

    public function transitioned(string $status, string $oldStatus, WP_Post $post): void
    {
        if ($status !== $oldStatus && !self::isBlankStyles($post)) {
            $before = clone $post;
            $before->post_status = $oldStatus;
            $this->updated($post->ID, $post, $before);
        }
    }

    private function metaChanged(int $id, string $key): void
    {
        $isEdit = Request::isDeliberate() && !preg_match(self::UNSEEN_META, $key);
        if (apply_filters('weir_cache_meta_purges', $isEdit, $key)) {
            $this->editedById($id);
        }
    }

    /** Purges the pages that show this post. */
    public function editedById(int $id): void
    {
        $post = $id > 0 ? get_post($id) : null;
        if ($post) {
            $this->edited($post);
        }
    }

    private function edited(WP_Post $post, string ...$furtherTags): void
    {
        if (!PostKind::isPublic($post)) {
            return;
        }
        if (PostKind::isLayout($post->post_type)) {
            $this->purger->add(Tag::SITE);
        } elseif (PostKind::isContent($post->post_type)) {
            $this->purger->add(Tag::post($post->ID), Tag::anyOf($post->post_type), ...$furtherTags);
        }
        // A variation shows as part of its product.
        $this->editedById(Product::parentOf($post) ?? 0);
    }

    /** The post has come to, or gone from, the place in lists that these fields give it. */
    private function moved(?WP_Post $post): void
    {
        if (!$post) {
            return;
        }
        $this->edited($post, Tag::link($post->ID));
        // Lists are fetched again for a scheduled post too, so that their lives end when it is due.
        $isListed = PostKind::isPublic($post) || $post->post_status === 'future';
        if (!$isListed || !PostKind::isContent($post->post_type)) {
            return;
        }
        $this->purger->add(Tag::listOf($post->post_type), Tag::anyOf($post->post_type));
        $this->purger->add(...array_map([Tag::class, 'neighbours'], self::neighboursOf($post)));
        $this->purger->add(...array_map([Tag::class, 'termsOf'], get_object_taxonomies($post->post_type)));
        if ($post->comment_count > 0) {
            $this->purger->add(Tag::COMMENTS);
        }
    }

    /** @return int[] the posts whose "next" or "previous" this one can be; several may share a date */
    private static function neighboursOf(WP_Post $post): array
    {
        global $wpdb;
        $published = $wpdb->prepare("$wpdb->posts WHERE post_type = %s AND post_status = 'publish'", $post->post_type);
        $date = $wpdb->prepare('%s', $post->post_date);
        return array_map('intval', $wpdb->get_col(
            "SELECT ID FROM $published AND post_date = (SELECT MAX(post_date) FROM $published AND post_date < $date)
             UNION
             SELECT ID FROM $published AND post_date = (SELECT MIN(post_date) FROM $published AND post_date > $date)"
        ));
    }

    /** WordPress publishes these when an editor is first opened under a theme. */
    private static function isBlankStyles(WP_Post $post): bool
    {
        return $post->post_type === 'wp_global_styles' && !preg_match('/"(styles|settings)"/', $post->post_content);
    }

    /** @param string[] $fields */
    private static function differ(WP_Post $before, WP_Post $after, array $fields): bool
    {
        foreach ($fields as $field) {
            if ((string) $before->$field !== (string) $after->$field) {
                return true;
            }
        }
        return false;
    }
}

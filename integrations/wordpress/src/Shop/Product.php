<?php

declare(strict_types=1);

namespace WeirCache\Shop;

use WP_Post;

/** How WooCommerce keeps products among WordPress's posts. */
final class Product
{
    public const TYPE = 'product';

    /** One size or colour of a product. It is a child post with no page of its own. */
    public const VARIATION_TYPE = 'product_variation';

    public static function isProductOrVariation(int $id): bool
    {
        return $id > 0 && in_array(get_post_type($id), [self::TYPE, self::VARIATION_TYPE], true);
    }

    /** The product that this post is a variation of, or null if it is no variation. */
    public static function parentOf(WP_Post $post): ?int
    {
        $parent = $post->post_type === self::VARIATION_TYPE ? (int) $post->post_parent : 0;
        return $parent > 0 && get_post_type($parent) === self::TYPE ? $parent : null;
    }
}

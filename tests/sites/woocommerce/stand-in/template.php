<?php

// The page of a product, or of a list of them.

declare(strict_types=1);

echo '<!doctype html><title>Shop</title>';
while (have_posts()) {
    the_post();
    echo '<p>', StandIn\Storefront::describe(get_the_ID()), '</p>';
}

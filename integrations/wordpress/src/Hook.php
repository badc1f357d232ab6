<?php

declare(strict_types=1);

namespace WeirCache;

/** A way to listen to WordPress's filters without taking part in them. */
final class Hook
{
    /** Reads a hook's arguments and changes nothing. Other plugins call these hooks too, some with fewer. */
    public static function watch(string $hook, callable $observe): void
    {
        $filter = static function (...$arguments) use ($observe) {
            $observe(...$arguments);
            return $arguments[0] ?? null;
        };
        add_filter($hook, $filter, PHP_INT_MAX, 5);
    }
}

<?php

/**
 * Plugin Name: Weir Cache
 * Description: Makes WordPress work behind the Weir edge cache, and purges the pages that a change concerns.
 * Version: 0.2.0
 * Requires at least: 6.1
 * Requires PHP: 7.4
 * License: MIT
 * Text Domain: weir-cache
 * Update URI: false
 */

declare(strict_types=1);

namespace WeirCache;

if (!defined('ABSPATH')) {
    exit;
}

spl_autoload_register(static function (string $class): void {
    $prefix = __NAMESPACE__ . '\\';
    $file = __DIR__ . '/src/' . strtr(substr($class, strlen($prefix)), '\\', '/') . '.php';
    if (strpos($class, $prefix) === 0 && is_file($file)) {
        require $file;
    }
});

Plugin::start(__FILE__);

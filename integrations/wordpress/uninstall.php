<?php

declare(strict_types=1);

namespace WeirCache;

if (!defined('WP_UNINSTALL_PLUGIN')) {
    exit;
}

require_once __DIR__ . '/src/Settings.php';
require_once __DIR__ . '/src/PendingPurges.php';
require_once __DIR__ . '/src/Warming/Report.php';
require_once __DIR__ . '/src/Warming/Warmer.php';

Settings::remove();
PendingPurges::read()->remove();
Warming\Warmer::reset();

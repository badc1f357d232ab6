<?php

declare(strict_types=1);

namespace WeirCache;

final class Plugin
{
    public static function start(string $file): void
    {
        ForwardedHost::accept();

        $warmer = new Warming\Warmer();
        $warmer->listen();
        $purger = new Purger($warmer);
        $purger->listen();
        $posts = new PostChanges($purger);
        $posts->listen();
        (new Shop\ProductChanges($posts))->listen();
        (new CommentChanges($purger))->listen();
        (new TermChanges($purger))->listen();
        (new SiteChanges($purger))->listen();
        register_activation_hook($file, [$purger, 'addEveryPage']);
        register_deactivation_hook($file, [$purger, 'addEveryPage']);
        register_deactivation_hook($file, [$warmer, 'deactivate']);

        if (is_admin()) {
            (new SettingsPage($purger))->listen($file);
            FailureNotice::listen();
        }

        PageHeaders::forbidStoring();
        if (wp_using_themes()) {
            (new PageHeaders())->listen();
        }
    }
}

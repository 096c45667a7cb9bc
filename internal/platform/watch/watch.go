// Package watch waits for files to change. It uses the kernel's file events where they are available, and
// polls otherwise.
package watch

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

const (
	// pollInterval applies where there are no events: on a network file system, and when the kernel's
	// limit on watches is reached.
	pollInterval = time.Second

	// Wait returns only after quietPeriod without an event, so that a program that writes several files
	// can finish. It waits no longer than maxQuietWait for that.
	quietPeriod, maxQuietWait = 15 * time.Millisecond, 90 * time.Millisecond
)

// A Watcher waits for a set of files to change. It is not safe for concurrent use.
type Watcher struct {
	events   *eventSource // nil if events are not available
	patterns []string
	seen     string        // the snapshot that Watch took
	interval time.Duration // between two polls
}

// New returns a Watcher that watches no files until Watch is called.
func New() *Watcher { return &Watcher{events: newEventSource()} }

// Close frees the kernel's watches.
func (w *Watcher) Close() {
	if w.events != nil {
		w.events.close()
	}
}

// Watch sets the files to wait for, as absolute patterns of filepath.Glob. Neither they
// nor their folders need exist. Call it before reading the files, so that no change is missed.
func (w *Watcher) Watch(patterns ...string) {
	w.patterns = withLinkTargets(patterns)
	w.interval = pollInterval
	if w.events != nil {
		w.interval = w.events.watch(w.patterns)
	}
	w.seen = snapshot(w.patterns)
}

// Wait returns once a file may have changed since Watch, or with an error when ctx ends.
func (w *Watcher) Wait(ctx context.Context) error {
	var changed <-chan struct{}
	if w.events != nil {
		changed = w.events.changed
	}
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-changed:
			awaitQuiet(changed)
			return nil
		case <-time.After(w.interval):
			if snapshot(w.patterns) != w.seen {
				return nil
			}
		}
	}
}

func notify(changed chan<- struct{}) {
	select {
	case changed <- struct{}{}:
	default:
	}
}

func awaitQuiet(changed <-chan struct{}) {
	for start := time.Now(); time.Since(start) < maxQuietWait; {
		select {
		case <-changed:
		case <-time.After(quietPeriod):
			return
		}
	}
}

// Literal returns a pattern that matches only this path.
func Literal(path string) string {
	if filepath.Separator == '/' {
		path = strings.ReplaceAll(path, `\`, `\\`)
	}
	return wildcardsAsText.Replace(path)
}

var wildcardsAsText = strings.NewReplacer("[", "[[]", "*", "[*]", "?", "[?]")

// withLinkTargets adds the targets of symlinks to patterns, for users who link to a folder of dotfiles.
func withLinkTargets(patterns []string) []string {
	all := slices.Clone(patterns)
	for _, path := range glob(patterns) {
		info, err := os.Lstat(path)
		if err != nil || info.Mode()&os.ModeSymlink == 0 {
			continue
		}
		if target, err := filepath.EvalSymlinks(path); err == nil {
			all = append(all, Literal(target))
		}
	}
	return all
}

func glob(patterns []string) (paths []string) {
	for _, pattern := range patterns {
		found, _ := filepath.Glob(pattern)
		paths = append(paths, found...)
	}
	return paths
}

// snapshot returns a string that changes when a matching file is created, modified or removed.
func snapshot(patterns []string) string {
	var all strings.Builder
	for _, path := range glob(patterns) {
		if info, err := os.Stat(path); err == nil {
			fmt.Fprintln(&all, path, info.Size(), info.Mode(), info.ModTime().UnixNano())
		}
	}
	return all.String()
}

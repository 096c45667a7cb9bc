//go:build !linux

package watch

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"

	"github.com/fsnotify/fsnotify"
)

const (
	// restEvery is how often the files are looked at that no event tells of.
	restEvery = 5 * time.Second
	// maxEntries bounds the descriptors for one folder. On macOS, each of its files takes one.
	maxEntries = 256
)

// events are fsnotify's, for the folders that a pattern names outright. A tsh home is one, and every
// login and logout changes a file in it. The folders that tsh deletes are left alone, since
// on Windows a watch would be in the way of that.
type events struct {
	watcher  *fsnotify.Watcher
	changed  chan struct{}
	patterns atomic.Pointer[[]string]
}

func newEvents() *events {
	watcher, err := fsnotify.NewWatcher()
	if err != nil {
		return nil
	}
	e := &events{watcher: watcher, changed: make(chan struct{}, 1)}
	e.patterns.Store(new([]string))
	go e.read()
	return e
}

func (e *events) close() { e.watcher.Close() }

// watch returns how often the files must be looked at all the same.
func (e *events) watch(patterns []string) time.Duration {
	e.patterns.Store(&patterns)
	var folders []string
	for _, pattern := range patterns {
		found, _ := filepath.Glob(filepath.Dir(pattern))
		if len(found) == 1 && Literal(found[0]) == filepath.Dir(pattern) && mayWatch(found[0]) {
			folders = append(folders, found[0])
			_ = e.watcher.Add(found[0])
		}
	}
	for _, folder := range e.watcher.WatchList() {
		if !slices.Contains(folders, folder) {
			_ = e.watcher.Remove(folder)
		}
	}
	return restEvery
}

// mayWatch is false for the home folder. To open what is in it makes macOS ask the person for permission.
func mayWatch(folder string) bool {
	home, _ := os.UserHomeDir()
	entries, err := os.ReadDir(folder)
	return folder != home && err == nil && len(entries) <= maxEntries
}

func (e *events) read() {
	for {
		select {
		case event, isOpen := <-e.watcher.Events:
			if !isOpen {
				return
			}
			if e.matters(event.Name) {
				signal(e.changed)
			}
		case err := <-e.watcher.Errors:
			if errors.Is(err, fsnotify.ErrEventOverflow) {
				signal(e.changed)
			}
		}
	}
}

func (e *events) matters(path string) bool {
	return slices.ContainsFunc(*e.patterns.Load(), func(pattern string) bool {
		fits, _ := filepath.Match(pattern, path)
		return fits
	})
}

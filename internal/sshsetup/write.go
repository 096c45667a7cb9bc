package sshsetup

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/gofrs/flock"

	"hwagent/internal/files"
	"hwagent/internal/platform/system"
	"hwagent/internal/platform/watch"
)

// Update changes the state and rewrites the generated files, under a lock. change receives
// the zero State if there is none yet.
func (f Folder) Update(change func(State) (State, error)) (State, error) {
	unlock, err := f.lock()
	if err != nil {
		return State{}, err
	}
	defer unlock()
	before, _ := f.State()
	state, err := change(before)
	if err != nil {
		return State{}, err
	}
	state.IsOutdated = false
	return state, f.write(f.render(state, f.Read("")))
}

// CheckOwner fails if root is about to write into another user's home, as under `sudo -E`.
// That user's ssh could not read the files, and would then fail for every host.
func (f Folder) CheckOwner() error {
	if system.IsRootInAnothersFolder(f.home()) {
		return fmt.Errorf("%s belongs to another user, who could not read the files that root writes there\n"+
			"run this command without sudo", f.home())
	}
	return nil
}

// lock takes the setup lock, which excludes other agents and commands. It ignores a lock file that cannot be
// created, because the write that follows then fails with a clearer error.
func (f Folder) lock() (unlock func(), err error) {
	if err := f.CheckOwner(); err != nil {
		return nil, err
	}
	_ = os.MkdirAll(f.StateDir(), 0o700)
	lock := flock.New(f.lockFile())
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	if _, err := lock.TryLockContext(ctx, 5*time.Millisecond); errors.Is(err, context.DeadlineExceeded) {
		return nil, fmt.Errorf("another hwagent process holds %s; it may be suspended", lock.Path())
	}
	return func() { _ = lock.Close() }, nil
}

// write replaces the files that are not as they should be. The caller holds the lock.
func (f Folder) write(all []generatedFile) error {
	if f.hasForeignFile() {
		if err := f.setDamagedFileAside(); err != nil {
			return err
		}
	}
	var errs []error
	for _, file := range all {
		if file.isCurrent() {
			continue
		}
		if info, err := os.Lstat(file.path); err == nil && info.IsDir() {
			_ = os.Remove(file.path) // Docker creates an empty directory for a mount whose source is missing.
		}
		errs = append(errs, files.Replace(file.path, file.content, 0o600))
	}
	errs = append(errs, f.removeObsoleteFiles())
	errs = append(errs, f.removeDamagedCompletions())
	return errors.Join(errs...)
}

func (f Folder) globStateDir(pattern string) []string {
	paths, _ := filepath.Glob(filepath.Join(watch.Literal(f.StateDir()), filepath.FromSlash(pattern)))
	return paths
}

// setDamagedFileAside moves away a hwagent.conf that hwagent cannot recognize. Before the first
// installation such a file is the user's own, and is left alone.
func (f Folder) setDamagedFileAside() error {
	if _, err := os.Lstat(f.matchFile()); err != nil {
		return fmt.Errorf("%s was not written by hwagent\nmove or rename it", f.Generated())
	}
	return os.Rename(f.Generated(), f.damagedCopy())
}

// hasForeignFile reports whether hwagent.conf exists but does not start like a generated file.
// Another process may remove the file between two steps, which does not make it foreign.
func (f Folder) hasForeignFile() bool {
	info, err := os.Lstat(f.Generated())
	if err != nil {
		return !errors.Is(err, fs.ErrNotExist)
	}
	if !info.Mode().IsRegular() {
		_, linksToGenerated := f.State()
		return !linksToGenerated
	}
	content, err := os.ReadFile(f.Generated())
	if err != nil {
		return !errors.Is(err, fs.ErrNotExist)
	}
	_, isGenerated := parseState(string(content))
	return !isGenerated && len(content) > 0 // A crash or a full disk can leave the file empty.
}

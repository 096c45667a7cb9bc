// Package service sets up the agent as the user's own service.
package service

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"time"

	"hwagent/internal/platform/clock"
	"hwagent/internal/text"
)

// A Plan is a list of steps that can be shown, or taken any number of times.
type Plan []step

// A step writes a file, removes one, runs a command, stops an agent, or clears up after one.
type step struct {
	file, content string // no content: remove it
	command       []string
	stop          string        // the folder of the logon task whose agent it stops
	sweep         string        // the folder of tsh's socket, in which a stopped agent has left files
	mayFail       bool          // as when there is nothing to stop
	patience      time.Duration // for which it is tried again
	hint          string        // for when it fails
}

// installPlan plans the service for this system, and its start.
func installPlan(ctx context.Context, spec Spec) (Plan, error) {
	switch runtime.GOOS {
	case "darwin":
		return launchdInstall(spec)
	case "windows":
		return taskInstall(spec)
	}
	return systemdInstall(spec, systemdVersion(ctx))
}

// ErrNoManager means that this session has nothing that could run a service.
var ErrNoManager = errors.New("no service can be installed, since there is no systemd user session")

// CheckManager returns ErrNoManager with its cause, or nil.
func CheckManager(ctx context.Context) error {
	if runtime.GOOS != "linux" {
		return nil
	}
	if err := systemctl("", "show-environment").take(ctx); err != nil {
		return fmt.Errorf("%w: %w", ErrNoManager, err)
	}
	return nil
}

// UninstallPlan plans the service's end and removal.
func UninstallPlan() (Plan, error) {
	switch runtime.GOOS {
	case "darwin":
		return launchdUninstall()
	case "windows":
		return taskUninstall()
	}
	return systemdUninstall()
}

// Apply takes the steps and tells w of each. A dry run only tells.
func (p Plan) Apply(ctx context.Context, w io.Writer, dryRun bool) error {
	for _, s := range p {
		if s.removesNothing() {
			continue
		}
		if dryRun {
			fmt.Fprintf(w, "would %s\n%s", s, s.content)
			continue
		}
		fmt.Fprintln(w, s)
		if err := s.insist(ctx); err != nil && !s.mayFail {
			return errors.New(strings.TrimSpace(fmt.Sprintf("could not %s: %v\n%s", s, err, s.hint)))
		}
	}
	return nil
}

func (s step) String() string {
	switch {
	case s.command != nil:
		words := make([]string, len(s.command))
		for i, word := range s.command {
			words[i] = text.ShellWord(word)
		}
		return "run " + strings.Join(words, " ")
	case s.stop != "":
		return "stop the logon task's agent"
	case s.sweep != "":
		return "remove what a stopped hwagent has left in " + s.sweep
	case s.content != "":
		return "write " + s.file
	}
	return "remove " + s.file
}

// removesNothing reports whether the step would remove a file that is not there.
func (s step) removesNothing() bool {
	if s.file == "" || s.content != "" {
		return false
	}
	_, err := os.Lstat(s.file)
	return errors.Is(err, fs.ErrNotExist)
}

func (s step) insist(ctx context.Context) error {
	const pause = 250 * time.Millisecond
	for start := time.Now(); ; {
		err := s.take(ctx)
		if err == nil || !isStillLoaded(err) || time.Since(start) >= s.patience || clock.Sleep(ctx, pause) != nil {
			return err
		}
	}
}

func (s step) take(ctx context.Context) error {
	if s.stop != "" {
		return stopTaskAgent(ctx, s.stop)
	}
	if s.sweep != "" {
		return sweep(s.sweep)
	}
	if s.command != nil {
		out, err := exec.CommandContext(ctx, s.command[0], s.command[1:]...).CombinedOutput()
		if said := strings.TrimSpace(string(out)); err != nil && said != "" {
			return errors.New(said)
		}
		return err
	}
	if s.content == "" {
		return remove(s.file)
	}
	if err := os.MkdirAll(filepath.Dir(s.file), 0o755); err != nil {
		return err
	}
	return os.WriteFile(s.file, []byte(s.content), 0o644)
}

// remove removes a file or an empty folder, if it is there.
func remove(path string) error {
	if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

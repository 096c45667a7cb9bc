// Package service installs the agent as a per-user service: a systemd user unit, a launchd agent or a
// Windows logon task.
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

// A Plan is a list of steps that installs or removes the service. It is safe to apply more than once.
type Plan []step

// A step does one thing: it writes or removes a file, runs a command, stops an agent, or removes an agent's
// stale files.
type step struct {
	file, content string // The file is written, or removed if content is empty.
	command       []string
	stopTaskDir   string // The agent of the logon task in this folder is stopped.
	staleDir      string // The files that a stopped agent has left in this folder are removed.

	mayFail      bool          // An error is ignored, for example because there may be nothing to stop.
	retryTimeout time.Duration // This is how long to retry while launchd is unloading the old agent.
	hint         string        // This is shown to the user if the step fails.
}

// installPlan returns the steps that install and start the service on this operating system.
func installPlan(ctx context.Context, spec Spec) (Plan, error) {
	switch runtime.GOOS {
	case "darwin":
		return launchdInstall(spec)
	case "windows":
		return taskInstall(spec)
	}
	return systemdInstall(spec, systemdVersion(ctx))
}

// ErrNoManager means that this session has no service manager.
var ErrNoManager = errors.New("cannot install the service, because there is no systemd user session")

// CheckManager returns an error that wraps ErrNoManager if no service manager answers.
func CheckManager(ctx context.Context) error {
	if runtime.GOOS != "linux" {
		return nil
	}
	if err := systemctl("", "show-environment").run(ctx); err != nil {
		return fmt.Errorf("%w: %w", ErrNoManager, err)
	}
	return nil
}

// UninstallPlan returns the steps that stop and remove the service.
func UninstallPlan() (Plan, error) {
	switch runtime.GOOS {
	case "darwin":
		return launchdUninstall()
	case "windows":
		return taskUninstall()
	}
	return systemdUninstall()
}

// Apply runs the steps and prints each one to w. A dry run only prints.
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
		if err := s.runWithRetry(ctx); err != nil && !s.mayFail {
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
	case s.stopTaskDir != "":
		return "stop the logon task's agent"
	case s.staleDir != "":
		return "remove hwagent's stale files from " + s.staleDir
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

// runWithRetry runs the step, and retries for up to retryTimeout while launchd is unloading the old agent.
func (s step) runWithRetry(ctx context.Context) error {
	const pause = 250 * time.Millisecond
	start := time.Now()
	for {
		err := s.run(ctx)
		if err == nil || !isStillLoaded(err) || time.Since(start) >= s.retryTimeout {
			return err
		}
		if clock.Sleep(ctx, pause) != nil {
			return err
		}
	}
}

func (s step) run(ctx context.Context) error {
	if s.stopTaskDir != "" {
		return stopTaskAgent(ctx, s.stopTaskDir)
	}
	if s.staleDir != "" {
		return removeStaleFiles(s.staleDir)
	}
	if s.command != nil {
		out, err := exec.CommandContext(ctx, s.command[0], s.command[1:]...).CombinedOutput()
		if output := strings.TrimSpace(string(out)); err != nil && output != "" {
			return errors.New(output)
		}
		return err
	}
	if s.content == "" {
		return removeIfExists(s.file)
	}
	if err := os.MkdirAll(filepath.Dir(s.file), 0o755); err != nil {
		return err
	}
	return os.WriteFile(s.file, []byte(s.content), 0o644)
}

// removeIfExists removes a file or an empty folder, if it is there.
func removeIfExists(path string) error {
	if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

package sshconfig

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"hwagent/certs"
	"hwagent/internal/platform/clock"
	"hwagent/internal/platform/socket"
)

const (
	checkEvery = time.Second
	settleTime = 100 * time.Millisecond // tsh overwrites its files in place

	// The file is also where the agent finds what --install was told.
	header = "# hwagent keeps this file up to date. Edits are lost, and it can be deleted at no loss.\n# socket %q\n# tsh %q\n"
)

// Settings say which agent and which tsh the blocks name.
type Settings struct{ Socket, Tsh string }

// FindProgram returns a path to program that needs no PATH, or "". A link is not
// followed, since an upgrade may move what it leads to.
func FindProgram(program string) string {
	places := []string{program}
	if home, _ := os.UserHomeDir(); program == "tsh" { // a service's PATH lacks most of these
		for _, dir := range []string{"/usr/local/bin", "/opt/homebrew/bin", "/home/linuxbrew/.linuxbrew/bin", filepath.Join(home, ".local", "bin"), filepath.Join(home, "bin")} {
			places = append(places, filepath.Join(dir, program))
		}
	}
	for _, place := range places {
		if found, err := exec.LookPath(place); err == nil && filepath.IsAbs(found) {
			return found
		}
	}
	return ""
}

// settings reads the head of our file, and reports whether it is ours.
func (f Folder) settings() (s Settings, ours bool) {
	content, _ := os.ReadFile(f.Generated())
	_, err := fmt.Sscanf(string(content), header, &s.Socket, &s.Tsh)
	return s, err == nil
}

// Installed returns the settings of an installation, which are empty while our
// file is missing.
func (f Folder) Installed() (Settings, bool) {
	s, ours := f.settings()
	return s, ours || f.Included()
}

func (f Folder) generate(logins []certs.Login, s Settings) (string, []error) {
	blocks, skipped := Render(logins, s, f.Own())
	return fmt.Sprintf(header, s.Socket, s.Tsh) + blocks, skipped
}

// Write makes our file, and returns why any cluster was left out.
func (f Folder) Write(logins []certs.Login, s Settings) (skipped []error, err error) {
	if _, ours := f.settings(); !ours {
		if _, err := os.Lstat(f.Generated()); !errors.Is(err, fs.ErrNotExist) {
			return nil, fmt.Errorf("%s was not written by hwagent\nmove it away", f.Generated())
		}
	}
	content, skipped := f.generate(logins, s)
	return skipped, replace(f.Generated(), []byte(content), nil)
}

// Keep has our file follow the logins until ctx ends, if it is installed for the
// agent on socket.
func (f Folder) Keep(ctx context.Context, store *certs.Store, socket string, logger *slog.Logger) {
	for reported := ""; clock.Sleep(ctx, checkEvery) == nil; {
		if _, _, stale := f.due(store, socket); !stale || clock.Sleep(ctx, settleTime) != nil {
			continue
		}
		logins, s, stale := f.due(store, socket)
		if !stale {
			continue
		}
		skipped, err := f.Write(logins, s)
		if err := errors.Join(append(skipped, err)...); err == nil {
			reported = ""
		} else if err.Error() != reported {
			reported = err.Error()
			logger.Warn("the SSH configuration is not complete", "file", f.Generated(), "reason", err)
		}
	}
}

func (f Folder) due(store *certs.Store, path string) (logins []certs.Login, s Settings, stale bool) {
	s, installed := f.Installed()
	if s.Socket = cmp.Or(s.Socket, path); !installed || !socket.Serves(path, s.Socket) {
		return nil, s, false
	}
	s.Tsh = cmp.Or(FindProgram(s.Tsh), FindProgram("tsh"), s.Tsh, "tsh")
	logins, _ = store.Logins()
	want, _ := f.generate(logins, s)
	have, _ := os.ReadFile(f.Generated())
	return logins, s, string(have) != want
}

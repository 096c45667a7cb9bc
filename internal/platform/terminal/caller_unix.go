//go:build unix

package terminal

import (
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"hwagent/internal/platform/peer"
)

// relays are the programs that may run a command on a new terminal owned by root, and copy keys and output
// between that terminal and their own.
var relays = []string{"sudo", "su", "runuser"}

// Of opens the terminal at which a process's user sits, if a message may be written there. The terminal
// must belong to this user and have the process in its foreground job. It must also be in cooked mode, or
// else be showing the process's own output. Call Claim to find out whether a prompt may be shown there
// too.
func Of(pid int) (*Terminal, error) {
	t, err := openFor(pid)
	if err != nil {
		t, err = openForRelay(pid)
	}
	if err != nil {
		return nil, err
	}
	showsOutput := t.isCooked() || t.relay != "" || t.InPipeline()
	if !showsOutput {
		t.close()
		return nil, ErrNone
	}
	return newTerminal(t, Place{t.path, t.job.Group}), nil
}

// CheckMode fails if a program has set up the terminal to read single keys. A pager is the exception: it
// changes the mode when it starts, but reads no keys while it waits for its input.
func (t tty) CheckMode() error {
	switch {
	case t.relay != "":
		return fmt.Errorf("%s is relaying the terminal's input", t.relay)
	case t.isCooked() || t.isPagerWaiting():
		return nil
	}
	return ErrContended
}

// openFor opens a process's controlling terminal, if that belongs to this user.
func openFor(pid int) (tty, error) {
	job, alive := peer.JobOf(pid)
	if !alive || job.Terminal == 0 {
		return tty{}, ErrNone
	}
	path := devicePath(job.Terminal)
	if path == "" || !isSameDeviceFor(pid, path) {
		return tty{}, ErrNone
	}
	t, err := openTTY(path, pid, job)
	if err != nil {
		return tty{}, err
	}
	var stat unix.Stat_t
	if unix.Fstat(t.fd, &stat) != nil || int(stat.Uid) != os.Geteuid() {
		t.close()
		return tty{}, ErrNone
	}
	return t, nil
}

// openForRelay opens the terminal of the sudo, or other relay, that created a process's terminal.
func openForRelay(pid int) (tty, error) {
	job, _ := peer.JobOf(pid)
	if job.Terminal == 0 || job.Foreground != job.Group {
		return tty{}, ErrNone
	}
	for _, ancestor := range peer.Ancestry(pid) {
		if above, _ := peer.JobOf(ancestor); above.Terminal == job.Terminal {
			continue
		}
		relay := peer.Describe(ancestor)
		for _, name := range relays {
			if relay.Is(name) {
				t, err := openFor(ancestor)
				t.relay = name
				return t, err
			}
		}
		break
	}
	return tty{}, ErrNone
}

// devicePath returns the path of the terminal with that device number, or "".
func devicePath(device uint64) string {
	for _, pattern := range []string{"/dev/pts/*", "/dev/tty?*"} {
		paths, _ := filepath.Glob(pattern)
		for _, path := range paths {
			var stat unix.Stat_t
			if unix.Lstat(path, &stat) == nil && isDevice(&stat, device) {
				return path
			}
		}
	}
	return ""
}

func isDevice(stat *unix.Stat_t, device uint64) bool {
	return stat.Mode&unix.S_IFMT == unix.S_IFCHR && uint32(stat.Rdev) == uint32(device)
}

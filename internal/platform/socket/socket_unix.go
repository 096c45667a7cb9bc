//go:build unix

package socket

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"syscall"
	"time"
)

const maxPath = len(syscall.RawSockaddrUnix{}.Path) - 1

// DefaultAgentPath returns the default path of the SSH agent's socket.
func DefaultAgentPath() (string, error) {
	dir := os.Getenv("XDG_RUNTIME_DIR")
	if dir == "" {
		var err error
		if dir, err = os.UserCacheDir(); err != nil {
			return "", fmt.Errorf("cannot determine a path for the SSH socket: %w\ngive one with --ssh-socket", err)
		}
	}
	return filepath.Join(dir, "hwagent", "ssh.sock"), nil
}

// ListenAgent claims the socket of an ssh-agent.
func ListenAgent(spec Spec) (net.Listener, error) { return Listen(spec) }

// DialAgent connects to an ssh-agent.
func DialAgent(ctx context.Context, path string) (net.Conn, error) {
	return new(net.Dialer).DialContext(ctx, "unix", path)
}

// prepareFolder creates the socket's folder if it is missing, and checks its owner. For own, see
// Spec.OwnFolder.
func prepareFolder(dir string, own bool) error {
	stat := os.Stat
	if own {
		stat = os.Lstat
	}
	info, err := stat(dir)
	if errors.Is(err, fs.ErrNotExist) {
		if err = os.MkdirAll(dir, 0o700); err == nil {
			info, err = stat(dir)
		}
	}
	if err != nil {
		return err
	}
	owner := -1
	if s, ok := info.Sys().(*syscall.Stat_t); ok {
		owner = int(s.Uid)
	}
	switch {
	case info.Mode()&fs.ModeSymlink != 0:
		return fmt.Errorf("the folder %s is a symlink\nremove it, or choose another folder", dir)
	case !info.IsDir():
		return fmt.Errorf("%s is not a folder\nremove it, or choose another folder", dir)
	case owner != os.Geteuid() && (own || owner != 0):
		return fmt.Errorf("the folder %s belongs to another user (uid %d)\nhave it removed, or choose another folder",
			dir, owner)
	case own && info.Mode()&fs.ModeSticky != 0:
		return fmt.Errorf("the folder %s is shared with other users\nchoose a folder inside it", dir)
	case own && info.Mode().Perm() != 0o700:
		return os.Chmod(dir, 0o700)
	}
	return nil
}

func lockFolder(dir string) (unlock func(), err error) {
	f, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	for start := time.Now(); ; time.Sleep(5 * time.Millisecond) {
		err := syscall.Flock(int(f.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
		if err == nil {
			return func() { f.Close() }, nil
		}
		if !errors.Is(err, syscall.EWOULDBLOCK) || time.Since(start) > lockTimeout {
			f.Close()
			return nil, err
		}
	}
}

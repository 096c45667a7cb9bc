package socket

import (
	"bytes"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"time"
)

const lockTimeout = 3 * time.Second

// claim creates the socket and its files, unless a running agent has the path. The caller must hold r.mu,
// or be the only one who can see r.
func (r *repairingListener) claim() error {
	if len(r.Path) > maxPath {
		return fmt.Errorf("the socket path %s has %d bytes, but the limit is %d\nchoose a shorter one",
			r.Path, len(r.Path), maxPath)
	}
	dir := filepath.Dir(r.Path)
	if err := prepareFolder(dir, r.OwnFolder); err != nil {
		return err
	}
	// The lock keeps two agents that start at once from both replacing a stale socket.
	unlock, err := lockFolder(dir)
	if err != nil {
		return fmt.Errorf("locking %s: %w", dir, err)
	}
	defer unlock()
	if r.ownsSocket() {
		return r.writeFiles()
	}
	if owner, alive := Owner(r.Path); alive {
		return &InUseError{r.Path, owner}
	}
	if info, err := os.Lstat(r.Path); err == nil {
		if info.Mode()&fs.ModeSocket == 0 {
			return fmt.Errorf("%s exists and is not a socket\nmove it, or choose another path", r.Path)
		}
		if err := os.Remove(r.Path); err != nil {
			return err
		}
	}
	if err := r.writeFiles(); err != nil {
		return err
	}
	return r.bind()
}

func (r *repairingListener) bind() error {
	l, err := net.ListenUnix("unix", &net.UnixAddr{Net: "unix", Name: r.Path})
	if err != nil {
		return err
	}
	if err = os.Chmod(r.Path, 0o600); err == nil {
		r.file, err = os.Lstat(r.Path)
	}
	if err != nil {
		l.Close()
		return err
	}
	l.SetUnlinkOnClose(false)
	if r.listener != nil {
		r.listener.Close() // Accept switches to the new listener.
	} else {
		close(r.bound)
	}
	r.listener = l
	return nil
}

// ownsSocket reports whether the file at the path is still the socket that r created.
func (r *repairingListener) ownsSocket() bool {
	info, err := os.Lstat(r.Path)
	return err == nil && r.file != nil && os.SameFile(info, r.file) && info.Mode()&fs.ModeSocket != 0
}

func (r *repairingListener) siblingPath(name string) string {
	return filepath.Join(filepath.Dir(r.Path), name)
}

func (r *repairingListener) isFileIntact(name string) bool {
	content, err := os.ReadFile(r.siblingPath(name))
	return err == nil && bytes.Equal(content, r.Files[name])
}

// writeFiles renames each file into place, so that no client reads half of one.
func (r *repairingListener) writeFiles() error {
	for name, content := range r.Files {
		temp := r.siblingPath(name + ".new")
		_ = os.Remove(temp)
		if err := os.WriteFile(temp, content, 0o600); err != nil {
			return err
		}
		if err := os.Rename(temp, r.siblingPath(name)); err != nil {
			return err
		}
	}
	return nil
}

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

const lockWait = 3 * time.Second

// claim is called with mu held, or before anyone else can see k.
func (k *keeper) claim() error {
	if len(k.Path) > maxPath {
		return fmt.Errorf("the socket path %s has %d bytes, but the limit is %d\nchoose a shorter one",
			k.Path, len(k.Path), maxPath)
	}
	dir := filepath.Dir(k.Path)
	if err := prepareFolder(dir, k.OwnFolder); err != nil {
		return err
	}
	// Two agents that start at once must not both take a dead socket for theirs.
	unlock, err := lockFolder(dir)
	if err != nil {
		return fmt.Errorf("locking %s: %w", dir, err)
	}
	defer unlock()
	if k.ours() {
		return k.writeFiles()
	}
	if owner, alive := Owner(k.Path); alive {
		return &InUseError{k.Path, owner}
	}
	if info, err := os.Lstat(k.Path); err == nil {
		if info.Mode()&fs.ModeSocket == 0 {
			return fmt.Errorf("%s exists and is not a socket\nmove it, or choose another path", k.Path)
		}
		if err := os.Remove(k.Path); err != nil {
			return err
		}
	}
	if err := k.writeFiles(); err != nil {
		return err
	}
	return k.bind()
}

func (k *keeper) bind() error {
	l, err := net.ListenUnix("unix", &net.UnixAddr{Net: "unix", Name: k.Path})
	if err != nil {
		return err
	}
	if err = os.Chmod(k.Path, 0o600); err == nil {
		k.file, err = os.Lstat(k.Path)
	}
	if err != nil {
		l.Close()
		return err
	}
	l.SetUnlinkOnClose(false)
	if k.listener != nil {
		k.listener.Close() // Accept moves on to the new one
	} else {
		close(k.bound)
	}
	k.listener = l
	return nil
}

func (k *keeper) ours() bool {
	info, err := os.Lstat(k.Path)
	return err == nil && k.file != nil && os.SameFile(info, k.file) && info.Mode()&fs.ModeSocket != 0
}

func (k *keeper) beside(name string) string { return filepath.Join(filepath.Dir(k.Path), name) }

func (k *keeper) has(name string) bool {
	content, err := os.ReadFile(k.beside(name))
	return err == nil && bytes.Equal(content, k.Files[name])
}

// writeFiles renames each file into place, so that no client reads half of one.
func (k *keeper) writeFiles() error {
	for name, content := range k.Files {
		temp := k.beside(name + ".new")
		_ = os.Remove(temp)
		if err := os.WriteFile(temp, content, 0o600); err != nil {
			return err
		}
		if err := os.Rename(temp, k.beside(name)); err != nil {
			return err
		}
	}
	return nil
}

// Package files reads small files, and replaces them atomically.
package files

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"time"
)

const tempPrefix = ".hwagent-"

var tempName = regexp.MustCompile(`^\` + tempPrefix + `\d+$`)

// Replace writes a file atomically, so that no reader sees a part of it, even after a crash. It creates any
// missing directories.
func Replace(path, content string, mode fs.FileMode) error {
	return replace(path, content, mode, (*os.File).Sync)
}

// WriteNoSync is like Replace, but does not wait for the disk. Use it for files that can be generated again.
func WriteNoSync(path, content string) error {
	return replace(path, content, 0o600, func(*os.File) error { return nil })
}

func replace(path, content string, mode fs.FileMode, sync func(*os.File) error) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	removeLeftovers(filepath.Dir(path))
	temp, err := os.CreateTemp(filepath.Dir(path), tempPrefix+"*")
	if err != nil {
		return err
	}
	defer os.Remove(temp.Name())
	_, err = temp.WriteString(content)
	if err := errors.Join(err, temp.Chmod(mode), sync(temp), temp.Close()); err != nil {
		return err
	}
	return os.Rename(temp.Name(), path)
}

// removeLeftovers deletes the temporary files of processes that were killed while they wrote.
func removeLeftovers(dir string) {
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		if !tempName.MatchString(entry.Name()) {
			continue
		}
		if info, err := entry.Info(); err == nil && time.Since(info.ModTime()) > time.Minute {
			_ = os.Remove(filepath.Join(dir, entry.Name()))
		}
	}
}

// Read returns the content of a file, or "" if it cannot be read. It also returns "" for anything but a regular
// file, because reading a pipe could block.
func Read(path string) string {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() {
		return ""
	}
	content, _ := os.ReadFile(path)
	return string(content)
}

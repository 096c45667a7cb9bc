package sshsetup

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"hwagent/internal/files"
	"hwagent/internal/openssh"
)

// errConcurrentEdit means that another program has rewritten the user's file since it was read.
var errConcurrentEdit = errors.New("another program keeps changing it")

// edit applies change to the user's configuration file, or to its target if it is a symbolic link. It starts
// again if another program rewrites the file meanwhile.
func (f Folder) edit(backup bool, change func(content []byte) []byte) (changed bool, err error) {
	const tries = 20
	for range tries {
		changed, err = f.editOnce(backup, change)
		if !errors.Is(err, errConcurrentEdit) {
			break
		}
	}
	return changed, err
}

func (f Folder) editOnce(backup bool, change func(content []byte) []byte) (changed bool, err error) {
	link, err := os.Lstat(f.Config())
	if errors.Is(err, fs.ErrNotExist) {
		return true, files.Replace(f.Config(), string(change(nil)), 0o600)
	}
	target, err := filepath.EvalSymlinks(f.Config())
	if err != nil {
		return false, err
	}
	info, err := os.Stat(target)
	if err != nil {
		return false, err
	}
	if !info.Mode().IsRegular() {
		return false, errors.New("it is not a regular file")
	}
	before, err := os.ReadFile(target)
	if err != nil {
		return false, err
	}
	body := bytes.TrimPrefix(before, []byte(openssh.BOM))
	after := slices.Concat(before[:len(before)-len(body)], change(body))
	_, backupErr := os.Lstat(f.backupFile())
	switch {
	case bytes.IndexByte(before, 0) >= 0:
		return false, errors.New("it is not UTF-8 text, and ssh cannot read UTF-16")
	case bytes.Equal(after, before):
		return false, nil
	case info.Mode().Perm()&0o200 == 0:
		return false, errors.New("it is read-only")
	case len(after) == 0 && backupErr != nil && link.Mode().IsRegular(): // With no backup, hwagent has created the file.
		return true, os.Remove(target)
	}
	// A rename needs no permission on the file itself, so this checks that the user may write to it.
	file, err := os.OpenFile(target, os.O_WRONLY, 0)
	if err != nil {
		return false, err
	}
	file.Close()
	if backup {
		if err := files.Replace(f.backupFile(), string(before), info.Mode().Perm()); err != nil {
			return false, err
		}
	}
	return true, replaceIfUnchanged(target, before, after, info.Mode().Perm())
}

// replaceIfUnchanged replaces a file's content before with after. It returns errConcurrentEdit if another
// program has rewritten the file, because other programs do not take the setup lock. A program that has the old
// file open may still append lines to it, and those are copied to the new file.
func replaceIfUnchanged(path string, before, after []byte, mode fs.FileMode) error {
	const lateWriteDelay = 100 * time.Millisecond
	next := filepath.Join(filepath.Dir(path), ".hwagent-"+rand.Text())
	old := next + ".old"
	defer os.Remove(next)
	defer os.Remove(old)
	if err := files.Replace(next, string(after), mode); err != nil {
		return err
	}
	if os.Link(path, old) != nil { // Not every file system has hard links.
		if files.Read(path) != string(before) {
			return errConcurrentEdit
		}
		return os.Rename(next, path)
	}
	if !strings.HasPrefix(files.Read(path), string(before)) {
		return errConcurrentEdit
	}
	if err := os.Rename(next, path); err != nil {
		return err
	}
	time.Sleep(lateWriteDelay)
	added, isAddition := strings.CutPrefix(files.Read(old), string(before))
	if !isAddition { // The old file was rewritten in place, so that version is restored.
		return cmp.Or(os.Rename(old, path), errConcurrentEdit)
	}
	return appendTo(path, added)
}

func appendTo(path, lines string) error {
	if lines == "" {
		return nil
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND, 0)
	if err != nil {
		return err
	}
	_, err = file.WriteString(lines)
	return errors.Join(err, file.Close())
}

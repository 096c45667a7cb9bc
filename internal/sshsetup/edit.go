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

// errOvertaken means that another program has rewritten the person's file since we read it.
var errOvertaken = errors.New("another program keeps changing it")

// edit changes the file that the person's configuration is, or links to.
func (f Folder) edit(backup bool, change func(content []byte) []byte) (changed bool, err error) {
	const tries = 20
	for range tries {
		if changed, err = f.editOnce(backup, change); !errors.Is(err, errOvertaken) {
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
	_, noBackup := os.Lstat(f.backupFile())
	switch {
	case bytes.IndexByte(before, 0) >= 0:
		return false, errors.New("it is not UTF-8 text, and ssh cannot read UTF-16")
	case bytes.Equal(after, before):
		return false, nil
	case info.Mode().Perm()&0o200 == 0:
		return false, errors.New("it is read-only")
	case len(after) == 0 && noBackup != nil && link.Mode().IsRegular(): // we made it
		return true, os.Remove(target)
	}
	// A rename would get round a file that is not ours to write.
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
	return true, swap(target, before, after, info.Mode().Perm())
}

// swap replaces a file whose content was before. Other programs know nothing of our lock. One
// that has the old file open may still add lines to it, and those are carried over.
func swap(path string, before, after []byte, mode fs.FileMode) error {
	const lateWrites = 100 * time.Millisecond
	next := filepath.Join(filepath.Dir(path), ".hwagent-"+rand.Text())
	old := next + ".old"
	defer os.Remove(next)
	defer os.Remove(old)
	if err := files.Replace(next, string(after), mode); err != nil {
		return err
	}
	if os.Link(path, old) != nil { // not every file system can
		if files.Read(path) != string(before) {
			return errOvertaken
		}
		return os.Rename(next, path)
	}
	if !strings.HasPrefix(files.Read(path), string(before)) {
		return errOvertaken
	}
	if err := os.Rename(next, path); err != nil {
		return err
	}
	time.Sleep(lateWrites)
	added, isAddition := strings.CutPrefix(files.Read(old), string(before))
	if !isAddition { // it was rewritten in place, and that version counts
		return cmp.Or(os.Rename(old, path), errOvertaken)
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

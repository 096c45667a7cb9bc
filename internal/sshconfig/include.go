package sshconfig

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
)

// Include is the one line that goes into the person's configuration. ssh looks
// for the file in ~/.ssh and ignores its absence, so the line suits every machine
// that shares that configuration.
const Include = "Include " + generatedName

const generatedName = "hwagent.conf"

var includeLine = regexp.MustCompile(`(?mi)^[ \t]*Include[ \t=]+"?(~/\.ssh/)?hwagent\.conf"?([ \t]+#[^\r\n]*)?[ \t]*(\r?\n|\z)`)

// A Folder is the person's ~/.ssh.
type Folder string

// DefaultFolder returns where ssh looks.
func DefaultFolder() (Folder, error) {
	home, err := os.UserHomeDir()
	return Folder(filepath.Join(home, ".ssh")), err
}

func (f Folder) home() string { return filepath.Dir(string(f)) }

// Config is the person's file.
func (f Folder) Config() string { return filepath.Join(string(f), "config") }

// Backup is the person's file as it was before AddInclude last changed it.
func (f Folder) Backup() string { return f.Config() + ".before-hwagent" }

// Generated is our file.
func (f Folder) Generated() string { return filepath.Join(string(f), generatedName) }

// Included reports whether the person's file has the line.
func (f Folder) Included() bool {
	content, _ := os.ReadFile(f.Config())
	return includeLine.Match(bytes.TrimPrefix(content, []byte(bom)))
}

// AddInclude puts the line at the top, where no Host block can claim it.
func (f Folder) AddInclude() (changed bool, err error) {
	changed, err = f.edit(true, func(content []byte) []byte {
		end := "\n"
		if line, _, _ := bytes.Cut(content, []byte("\n")); bytes.HasSuffix(line, []byte("\r")) {
			end = "\r\n"
		}
		return slices.Concat([]byte(Include+end), includeLine.ReplaceAll(content, nil))
	})
	if errors.Is(err, fs.ErrPermission) && f.Included() {
		return false, nil // the person has added it, below a comment perhaps
	}
	if err != nil {
		return false, fmt.Errorf("cannot change %s: %w\nadd this line at its top yourself: %s", f.Config(), err, Include)
	}
	return changed, nil
}

// Uninstall takes the line out, and removes our file.
func (f Folder) Uninstall() (err error) {
	if f.Included() {
		if _, err = f.edit(false, func(content []byte) []byte { return includeLine.ReplaceAll(content, nil) }); err != nil {
			err = fmt.Errorf("cannot change %s: %w\nremove this line from it yourself: %s", f.Config(), err, Include)
		}
	}
	if _, ours := f.settings(); ours {
		err = errors.Join(err, os.Remove(f.Generated()))
	}
	return err
}

// edit changes the file that the person's configuration is, or links to.
func (f Folder) edit(backup bool, change func(content []byte) []byte) (changed bool, err error) {
	link, err := os.Lstat(f.Config())
	if errors.Is(err, fs.ErrNotExist) {
		return true, replace(f.Config(), change(nil), nil)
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
	body := bytes.TrimPrefix(before, []byte(bom))
	after := slices.Concat(before[:len(before)-len(body)], change(body))
	_, noBackup := os.Lstat(f.Backup())
	switch {
	case bytes.IndexByte(before, 0) >= 0:
		return false, errors.New("it is not UTF-8 text, and ssh cannot read UTF-16")
	case bytes.Equal(after, before):
		return false, nil
	case info.Mode().Perm()&0o200 == 0:
		return false, fmt.Errorf("it is read-only: %w", fs.ErrPermission)
	case len(after) == 0 && noBackup != nil && link.Mode().IsRegular(): // we made it
		return true, os.Remove(target)
	}
	// A rename would get round a file that is not ours to write.
	file, err := os.OpenFile(target, os.O_WRONLY, 0)
	if err != nil {
		return false, err
	}
	if file.Close(); backup {
		if err := replace(f.Backup(), before, info); err != nil {
			return false, err
		}
	}
	return true, replace(target, after, info)
}

// replace never leaves half a file. The new one has the mode of like, else 0600.
func replace(path string, content []byte, like fs.FileInfo) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	temp, err := os.CreateTemp(filepath.Dir(path), ".hwagent-*")
	if err != nil {
		return err
	}
	defer os.Remove(temp.Name())
	if _, err = temp.Write(content); err == nil && like != nil {
		err = temp.Chmod(like.Mode().Perm())
	}
	if err := errors.Join(err, temp.Sync(), temp.Close()); err != nil {
		return err
	}
	return os.Rename(temp.Name(), path)
}

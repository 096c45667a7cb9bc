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
	"strings"
)

// Include is the one line that goes into the person's configuration. ssh looks
// for the file in ~/.ssh and ignores its absence, so the line suits every machine
// that shares that configuration.
const Include = "Include " + generatedName

// backup is where the person's file is kept as it was before AddInclude last changed it.
// Under `Include config*`, a copy beside it would include itself without end.
func (f Folder) backup() string {
	beside := f.Config() + ".before-hwagent"
	if f.Read("").wouldInclude(beside) {
		return filepath.Join(string(f), ".config.before-hwagent")
	}
	return beside
}

// Installed reports whether there is a file of ours, or an Include that names it.
func (f Folder) Installed() bool {
	_, ours := f.Head()
	return ours || len(f.Read("").NamesOurFile) > 0
}

// AddInclude puts the line at the top, where no Host block can claim it.
func (f Folder) AddInclude() (changed bool, err error) {
	changed, err = f.edit(true, func(content []byte) []byte {
		end := "\n"
		if line, _, _ := bytes.Cut(content, []byte("\n")); bytes.HasSuffix(line, []byte("\r")) {
			end = "\r\n"
		}
		return slices.Concat([]byte(Include+end), f.withoutInclude(content))
	})
	if err != nil {
		return false, fmt.Errorf("cannot change %s: %w\nadd this line at its top yourself: %s", f.Config(), err, Include)
	}
	return changed, nil
}

// Uninstall takes our file out of the person's Include lines, and removes what we have written.
func (f Folder) Uninstall() error {
	var problems []error
	if slices.Contains(f.Read("").NamesOurFile, f.Config()) {
		if _, err := f.edit(false, f.withoutInclude); err != nil {
			problems = append(problems, fmt.Errorf("cannot change %s: %w", f.Config(), err))
		}
	}
	for _, path := range f.Read("").NamesOurFile {
		problems = append(problems, fmt.Errorf("remove %s from the Include line in %s yourself, "+
			"or a running agent brings the file back", generatedName, path))
	}
	if _, ours := f.Head(); ours {
		problems = append(problems, os.Remove(f.Generated()))
	}
	return errors.Join(append(problems, os.RemoveAll(f.Extras()))...)
}

// withoutInclude keeps the other files of a line that names several.
func (f Folder) withoutInclude(content []byte) (changed []byte) {
	for text := range strings.Lines(string(content)) {
		l := parseLine(text)
		i := slices.IndexFunc(l.args, func(arg string) bool { return f.absolute(arg, string(f)) == f.Generated() })
		switch {
		case l.keyword != "include" || i < 0:
			changed = append(changed, text...)
		case len(l.args) > 1:
			word := regexp.MustCompile(`([ \t=])["']?` + regexp.QuoteMeta(l.args[i]) + `["']?([ \t]+|(\r?\n|\z))`)
			changed = append(changed, word.ReplaceAllString(text, "$1$3")...)
		}
	}
	return changed
}

// edit changes the file that the person's configuration is, or links to.
func (f Folder) edit(backup bool, change func(content []byte) []byte) (changed bool, err error) {
	link, err := os.Lstat(f.Config())
	if errors.Is(err, fs.ErrNotExist) {
		return true, Replace(f.Config(), string(change(nil)), 0o600)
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
	_, noBackup := os.Lstat(f.backup())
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
		if err := Replace(f.backup(), string(before), info.Mode().Perm()); err != nil {
			return false, err
		}
	}
	return true, Replace(target, string(after), info.Mode().Perm())
}

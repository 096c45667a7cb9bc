package sshconfig

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"hwagent/internal/files"
	"hwagent/internal/openssh"
)

// To start ssh takes as long as all else that `hwagent route` does, and `hwagent proxy` needs the
// same answer again. So an answer is noted if it depends on nothing but the question and the files.

// A note is the path of such an answer, or "" if it may be another next time.
type note string

func (c *Config) noteFor(ssh string, call openssh.Call) note {
	question := strings.Join(call.WithoutCommand().Question(), "\x00") // which counts only in a changeable one
	program, err := os.Stat(ssh)
	looksUp := strings.Contains(strings.ToLower(question), "canonical")
	if c.isChangeable || usesVariable(question) || looksUp || err != nil {
		return ""
	}
	machine, _ := os.Hostname()
	question = fmt.Sprintln(question, ssh, program.ModTime().UnixNano(), machine)
	// A folder for each top file, so that ssh -F does not push the others out.
	folder := filepath.Join(c.folder.Extras(), "answers", digest(c.tops[0]))
	return note(filepath.Join(folder, digest(c.content.String()), digest(question)))
}

func (n note) read() string { return files.Read(string(n)) }

func (n note) write(printed string) {
	if n == "" {
		return
	}
	ofThisText := filepath.Dir(string(n))
	if _, err := os.Stat(ofThisText); err != nil {
		_ = os.RemoveAll(filepath.Dir(ofThisText)) // those for the files as they were
	}
	_ = files.Note(string(n), printed)
}

func digest(s string) string { return fmt.Sprintf("%.16x", sha256.Sum256([]byte(s))) }

func usesVariable(word string) bool { return strings.Contains(word, "${") }

// isChangeable reports whether the line can mean something else next time.
func isChangeable(l openssh.Line) bool {
	return canonicalizes(l) || slices.ContainsFunc(l.Args, func(arg string) bool {
		switch l.Keyword {
		case "match":
			criterion, _, _ := strings.Cut(strings.ToLower(strings.TrimPrefix(arg, "!")), "=")
			return slices.Contains([]string{"exec", "localnetwork", "command", "sessiontype"}, criterion)
		case "include":
			return usesVariable(arg) || strings.Contains(arg, "%")
		}
		return usesVariable(arg)
	})
}

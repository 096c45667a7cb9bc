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
	"hwagent/internal/platform/peer"
)

// To start ssh takes as long as all else that `hwagent route` does, and `hwagent proxy` needs the same answer
// again. So an answer is noted: for every ssh if it depends on nothing but the question and the files, and else
// only for the one ssh that it was asked for.

// A note is where an answer is kept. It is empty for one that is not to be kept.
type note struct {
	path     string
	isForAll bool
}

// noteFor takes the number of the ssh that is connecting, or 0.
func (c *Config) noteFor(ssh string, pid int, call openssh.Call) note {
	program, err := os.Stat(ssh)
	if err != nil {
		return note{}
	}
	words := strings.Join(call.WithoutCommand().Question(), "\x00") // the command counts only in a changeable text
	looksUp := strings.Contains(strings.ToLower(words), "canonical")
	isLasting := !c.isChangeable && !usesVariable(words) && !looksUp
	machine, _ := os.Hostname()
	question := fmt.Sprintln(words, ssh, program.ModTime().UnixNano(), machine)
	answers := filepath.Join(c.folder.StateDir(), "answers")
	if isLasting {
		// A folder for each top file, so that ssh -F does not push the others out.
		return note{filepath.Join(answers, digest(c.tops[0]), digest(c.content.String()), digest(question)), true}
	}
	if pid == 0 {
		return note{}
	}
	ofOneSSH := filepath.Join(answers, "of-one-ssh")
	removeOld(ofOneSSH)
	return note{filepath.Join(ofOneSSH, digest(fmt.Sprint(question, peer.Identify(pid)))), false}
}

func (n note) read() string { return files.Read(n.path) }

func (n note) write(printed string) {
	if n.path == "" {
		return
	}
	ofThisText := filepath.Dir(n.path)
	if _, err := os.Stat(ofThisText); err != nil && n.isForAll {
		_ = os.RemoveAll(filepath.Dir(ofThisText)) // those for the files as they were
	}
	_ = files.WriteNoSync(n.path, printed)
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

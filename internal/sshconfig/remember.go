package sshconfig

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// AskWithoutBlocks returns what an ssh would do without our file. To start ssh takes as long as
// all else that `hwagent proxy` does. So an answer is noted if it depends on the files alone.
func (c *Config) AskWithoutBlocks(ctx context.Context, call Call) (Answer, error) {
	if c.isChangeable {
		return c.askCopy(ctx, "", nil, call.Question())
	}
	question := call.withoutCommand().Question() // which does not count then
	all := filepath.Join(c.folder.Extras(), "answers")
	note := filepath.Join(all, digest(c.content.String()), digest(strings.Join(question, "\x00")))
	var a Answer
	if json.Unmarshal([]byte(readRegular(note)), &a) == nil {
		return a, nil
	}
	a, err := c.askCopy(ctx, "", nil, question)
	if err != nil || slices.ContainsFunc(question, usesVariable) {
		return a, err
	}
	if _, err := os.Stat(filepath.Dir(note)); err != nil {
		_ = os.RemoveAll(all) // those for the files as they were
	}
	encoded, _ := json.Marshal(a)
	_ = Replace(note, string(encoded), 0o600)
	return a, nil
}

func digest(s string) string { return fmt.Sprintf("%.16x", sha256.Sum256([]byte(s))) }

func usesVariable(word string) bool { return strings.Contains(word, "${") }

// isChangeable reports whether the line can mean something else next time.
func (l line) isChangeable() bool {
	return slices.ContainsFunc(l.args, func(arg string) bool {
		criterion, _, _ := strings.Cut(strings.ToLower(strings.TrimPrefix(arg, "!")), "=")
		switch l.keyword {
		case "match":
			return slices.Contains([]string{"exec", "localnetwork", "command", "sessiontype", "version"}, criterion)
		case "canonicalizehostname":
			return criterion != "no"
		case "include":
			return usesVariable(arg) || strings.Contains(arg, "%")
		}
		return usesVariable(arg)
	})
}

package proxy

import (
	"bytes"
	"io"
	"regexp"
	"strings"

	"hwagent/internal/text"
)

// A failure is why `tsh proxy ssh` has failed, as far as we can do something about it.
type failure int

const (
	otherFailure failure = iota
	// wantsPIN means that no agent has signed. tsh has turned to the card, and asked for the PIN on ssh's pipe.
	wantsPIN
	// loginRefused means that the cluster does not take the login, though it has not expired.
	loginRefused
	// hungUp is a connection that broke before the dial. A proxy that refuses a certificate hangs up
	// right after saying so, and about half of the time tsh sees only this.
	hungUp
	// noNode means that the cluster has no such node, or that it is offline.
	noNode
	// ambiguousNode means that several nodes have the name.
	ambiguousNode
	// tshTooOld means that tsh lacks --no-relogin, which came with 15.4.17 and 16.2.1.
	tshTooOld
)

var (
	lastWords = regexp.MustCompile(`^(\x1b\[\d+m)?(ERROR: |[Uu]sage: )`)
	// A server that we cannot verify is not among these: a captive portal must not cost a login.
	refusal = regexp.MustCompile(`remote error: tls: (unknown certificate authority|bad certificate|expired certificate)` +
		`|client credentials have expired|ssh: cert has expired|private key policy not (met|satisfied)`)
	unknownNode = regexp.MustCompile(`agent is offline|offline or does not exist|not found in inventory|no matching (SSH )?hosts`)
	ambiguous   = regexp.MustCompile(`err-node-is-ambiguous|ambiguous host`)
	hangUp      = regexp.MustCompile(`(?s)opening proxy stream.*(broken pipe|connection reset|forcibly closed)`)
)

// A stderrFilter takes tsh's standard error. It passes on what tsh says while it works, but for a
// prompt that nothing reads. It holds back the error with which tsh ends.
type stderrFilter struct {
	out        io.Writer
	unfinished []byte // line
	held       strings.Builder
	hasAsked   bool
}

func (c *stderrFilter) Write(p []byte) (int, error) {
	c.unfinished = append(c.unfinished, p...)
	for {
		line, rest, isWhole := bytes.Cut(c.unfinished, []byte("\n"))
		if !isWhole {
			return len(p), nil
		}
		c.take(string(line) + "\n")
		c.unfinished = rest
	}
}

func (c *stderrFilter) take(line string) {
	switch {
	case strings.HasPrefix(line, "Enter your YubiKey PIV PIN"):
		c.hasAsked = true
	case strings.Contains(line, "Failed to perform signature over hardware key agent"): // the agent tells why
	case c.held.Len() > 0 || lastWords.MatchString(line):
		c.held.WriteString(line)
	default:
		_, _ = io.WriteString(c.out, line)
	}
}

// String returns what was held back.
func (c *stderrFilter) String() string { return c.held.String() + string(c.unfinished) }

// inOneLine returns the plain text in one line.
func (c *stderrFilter) inOneLine() string {
	return strings.Join(strings.Fields(text.Plain(c.String())), " ")
}

func (c *stderrFilter) failure() failure {
	switch words := c.String(); {
	case c.hasAsked:
		return wantsPIN
	case strings.Contains(words, "unknown long flag '--no-relogin'"):
		return tshTooOld
	case refusal.MatchString(words):
		return loginRefused
	case unknownNode.MatchString(words):
		return noNode
	case ambiguous.MatchString(words):
		return ambiguousNode
	case hangUp.MatchString(words):
		return hungUp
	}
	return otherFailure
}

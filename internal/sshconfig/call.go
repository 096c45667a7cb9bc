package sshconfig

import (
	"net/url"
	"slices"
	"strings"
)

const (
	flagsWithValue = "bceilmopBDEFIJLOPQRSWw"
	// flagsForAsking can change which sections apply, or what they mean.
	flagsForAsking = "blopP46sN"
)

// A Call is the command line of an ssh.
type Call struct {
	Host       string // as it was typed
	ConfigFile string // of -F
	GivesPort  bool
	KeyFiles   []string // of -i, and of the options IdentityFile and CertificateFile

	options, operands []string
}

// ParseCall reads the arguments of ssh, its own name first.
func ParseCall(args []string) (c Call) {
	rest := args[min(1, len(args)):]
	// Options may also follow the destination. They end at the command.
	for len(rest) > 0 && rest[0] != "--" {
		isFlag := len(rest[0]) > 1 && rest[0][0] == '-'
		if !isFlag && len(c.operands) > 0 {
			break
		}
		if isFlag {
			rest = c.takeFlags(rest[0][1:], rest[1:])
		} else {
			c.operands, rest = []string{rest[0]}, rest[1:]
		}
	}
	if len(rest) > 0 && rest[0] == "--" {
		rest = rest[1:]
	}
	c.operands = append(c.operands, rest...)
	if len(c.operands) > 0 {
		c.takeDestination(c.operands[0])
	}
	return c
}

// takeFlags reads joined flags, as in -Ap22, and returns the arguments that are left.
func (c *Call) takeFlags(flags string, rest []string) []string {
	for i, flag := range flags {
		if !strings.ContainsRune(flagsWithValue, flag) {
			c.keep(flag)
			continue
		}
		value := flags[i+1:]
		if value == "" && len(rest) > 0 {
			value, rest = rest[0], rest[1:]
		}
		c.keep(flag, value)
		c.takeValue(flag, value)
		break
	}
	return rest
}

func (c *Call) keep(flag rune, value ...string) {
	if strings.ContainsRune(flagsForAsking, flag) {
		c.options = append(append(c.options, "-"+string(flag)), value...)
	}
}

func (c *Call) takeValue(flag rune, value string) {
	var option line
	if flag == 'o' {
		option = parseLine(value)
	}
	switch {
	case flag == 'F':
		c.ConfigFile = value
	case flag == 'p' || option.keyword == "port":
		c.GivesPort = true
	case flag == 'i':
		c.KeyFiles = append(c.KeyFiles, value)
	case option.keyword == "identityfile" || option.keyword == "certificatefile":
		c.KeyFiles = append(c.KeyFiles, option.args...)
	}
}

func (c *Call) takeDestination(destination string) {
	c.Host = destination[strings.LastIndexByte(destination, '@')+1:]
	if u, err := url.Parse(destination); err == nil && u.Scheme == "ssh" {
		c.Host = u.Hostname()
		c.GivesPort = c.GivesPort || u.Port() != ""
	}
}

// Question returns the arguments with which `ssh -G` tells what this ssh would do.
func (c Call) Question() []string {
	return append(append(append([]string(nil), c.options...), "--"), c.operands...)
}

// CallTo returns the command line of a plain ssh to a host.
func CallTo(host string) Call { return ParseCall([]string{"ssh", "--", host}) }

// WithoutLookUps returns a call for which ssh asks no name server.
func (c Call) WithoutLookUps() Call {
	c.options = append([]string{"-o", "CanonicalizeHostname=no"}, c.options...)
	return c
}

// withoutCommand also drops -s, which ssh refuses without a subsystem's name.
func (c Call) withoutCommand() Call {
	c.operands = c.operands[:min(1, len(c.operands))]
	c.options = slices.DeleteFunc(slices.Clone(c.options), func(option string) bool { return option == "-s" })
	return c
}

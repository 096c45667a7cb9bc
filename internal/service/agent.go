package service

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"hwagent/internal/build"
	"hwagent/internal/control"
	"hwagent/internal/platform/clock"
	"hwagent/internal/text"
)

// This file is about the running agent, whether the service or the user has started it.

// FindAgent returns the socket of the running agent. That is defaultSocket, unless no hwagent answers
// there and one answers on SSH_AUTH_SOCK.
func FindAgent(ctx context.Context, defaultSocket string) string {
	authSock := os.Getenv("SSH_AUTH_SOCK")
	if authSock == "" || authSock == defaultSocket {
		return defaultSocket
	}
	if !control.Client(defaultSocket).Answers(ctx) && control.Client(authSock).Answers(ctx) {
		return authSock
	}
	return defaultSocket
}

// RemainingAgent returns the PID of an agent that still answers after the service was removed, which
// means that it was started by hand. It first gives the service's own agent a second to exit.
func RemainingAgent(ctx context.Context, agent control.Client) (pid int, ok bool) {
	if !agent.Answers(ctx) {
		return 0, false
	}
	if err := clock.Sleep(ctx, time.Second); err != nil {
		return 0, false
	}
	status, err := agent.Status(ctx)
	return status.PID, err == nil
}

// Outdated reports whether the running agent is older than this program, as it is after an upgrade.
// If so, it returns the problem and its fix, for the user to read.
func Outdated(
	ctx context.Context, agent control.Client, process control.Process,
) (problem, fix string, isOutdated bool) {
	this := build.This()
	running, err := agent.Build(ctx)
	lacksBuildRequest := errors.Is(err, control.ErrUnknownRequest)
	isOlder := lacksBuildRequest || (err == nil && running.OlderThan(this))
	if !isOlder {
		return "", "", false
	}
	versions := fmt.Sprintf("the agent is %s, and this command is %s", text.Clean(process.Version), this.Version)
	if process.Version == this.Version {
		versions = "it is an earlier build of " + this.Version
	}
	problem = "the running agent is older than this command: " + versions
	fix = "restart it, which wipes its PINs and added keys: " + RestartCommand(ctx, process.Flags) +
		"   (if you started it by hand, stop it first)"
	return problem, fix, true
}

// RestartCommand returns the shell command that starts an agent with these flags. That is
// `hwagent install`, or `hwagent serve` if there is no service manager.
func RestartCommand(ctx context.Context, flags []string) string {
	if CheckManager(ctx) != nil {
		return text.ShellCommand("hwagent serve", flags...)
	}
	return text.ShellCommand("hwagent install", flags...)
}

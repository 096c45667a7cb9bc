//go:build linux

package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"time"

	"github.com/gravitational/teleport/api/utils/keys/hardwarekey"
	"github.com/gravitational/teleport/api/utils/prompt"

	"hwagent/test/internal/testbed"
)

// authenticate runs the steps that STANDIN_LOGIN lists, with tsh's messages and Teleport's prompts.
// Without any steps, the login is a single sign-on that needs no input from the user.
func authenticate() error {
	for step := range strings.FieldsSeq(os.Getenv("STANDIN_LOGIN")) {
		if err := runLoginStep(context.Background(), step); err != nil {
			return err
		}
	}
	return nil
}

func runLoginStep(ctx context.Context, step string) error {
	expect := func(want string) func(string, error) error {
		return func(got string, err error) error {
			if err == nil && got != want {
				return fmt.Errorf("invalid credentials, with an answer of %d bytes", len(got))
			}
			return err
		}
	}
	secret := func(ctx context.Context, text string) (string, error) {
		return prompt.Password(ctx, os.Stderr, prompt.Stdin(), text)
	}
	switch step {
	case "password":
		return expect(testbed.Password)(secret(ctx, "Enter password for Teleport user "+cmp.Or(os.Getenv("STANDIN_NAME"), *user)))
	case "code":
		return expect("123456")(secret(ctx, "Enter an OTP code from a device"))
	case "tap": // tsh stops asking for the code, and leaves echo off
		tapped, stop := context.WithCancel(ctx)
		go func() {
			defer stop()
			awaitFile("tapped")
		}()
		fmt.Fprintln(os.Stderr, "Tap any security key or enter a code from a OTP device")
		_, _ = secret(tapped, "")
		fmt.Fprintln(os.Stderr, "Detected security key tap")
		time.Sleep(time.Second)
		return nil
	case "touchid": // tsh also stops asking for the code, and leaves echo off
		fmt.Fprint(os.Stderr, "Available MFA methods [WEBAUTHN, OTP]. Continuing with WEBAUTHN and OTP.\r\n")
		asked, stop := context.WithTimeout(ctx, time.Second)
		defer stop()
		fmt.Fprint(os.Stderr, "Using platform authenticator, follow the OS prompt\r\n")
		_, _ = secret(asked, "")
		time.Sleep(time.Second)
		return nil
	case "confirm":
		return expect("yes")(prompt.Input(ctx, os.Stderr, prompt.Stdin(), "Overwrite the key in this slot? [y/N]"))
	case "pin":
		return expect(testbed.PIN)(hardwarekey.NewStdCLIPrompt().AskPIN(ctx, hardwarekey.PINOptional, hardwarekey.ContextualKeyInfo{}))
	case "browser":
		fmt.Fprintln(os.Stderr, "If browser window does not open automatically, open it by clicking on the link:\n http://127.0.0.1:1/")
		return exec.Command("browser").Run() // It exits when the user has signed in, or tsh has given up.
	}
	return errors.New("unknown step " + step)
}

func awaitFile(name string) {
	for _, err := os.Stat(name); err != nil; _, err = os.Stat(name) {
		time.Sleep(20 * time.Millisecond)
	}
}

// showMessageOfTheDay prints STANDIN_MOTD. Like tsh, it waits for Enter only if standard input is a terminal.
func showMessageOfTheDay() error {
	message := os.Getenv("STANDIN_MOTD")
	if message == "" {
		return nil
	}
	fmt.Fprintln(os.Stderr, message)
	if !prompt.Stdin().IsTerminal() {
		return nil
	}
	fmt.Fprintln(os.Stderr, "Press [ENTER] to continue.")
	_, err := prompt.Stdin().ReadPassword(context.Background())
	return err
}

// Package window creates a window and runs its message loop on Windows, where dialogs, notifications and
// session lock events all need one. On other systems the package is empty.
package window

// Package window runs a window on Windows, where dialogs, notices and word of a
// locked session all need one. On other systems it is empty.
package window

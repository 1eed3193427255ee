using System.Text;

namespace TorchAdmm;

/// <summary>Text that comes from a peer or a native library, and may end up in a terminal.</summary>
internal static class ForeignText
{
    /// <summary>Cuts it short, and leaves out control characters.</summary>
    public static string Read(ReadOnlySpan<byte> bytes, int maxBytes) =>
        Printable(Encoding.UTF8.GetString(bytes[..Math.Min(bytes.Length, maxBytes)]));

    public static string Printable(string text) => string.Concat(text.Where(c => !char.IsControl(c)));
}

using System.Text;

namespace TorchAdmm;

/// <summary>Text that comes from a user, a peer or a native library, and may end up in a terminal.</summary>
internal static class ForeignText
{
    /// <summary>Cuts it short, and makes it printable.</summary>
    public static string Read(ReadOnlySpan<byte> bytes, int maxBytes) =>
        Printable(Encoding.UTF8.GetString(bytes[..Math.Min(bytes.Length, maxBytes)]));

    /// <summary>Puts a space in place of each control character, on which a terminal would act.</summary>
    public static string Printable(string text) => string.Concat(text.Select(c => char.IsControl(c) ? ' ' : c));
}

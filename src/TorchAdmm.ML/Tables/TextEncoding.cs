using System.Text;

namespace TorchAdmm.ML;

/// <summary>Works out how a file's text is encoded, and refuses what is not text.</summary>
internal static class TextEncoding
{
    private static readonly Encoding[] Marked =
        [new UTF32Encoding(false, true), new UTF32Encoding(true, true), Encoding.UTF8, Encoding.Unicode, Encoding.BigEndianUnicode];

    static TextEncoding() => Encoding.RegisterProvider(CodePagesEncodingProvider.Instance);

    public static Encoding Detect(InputFile file, string? declared, Action<string> note)
    {
        var utf8 = new UTF8Encoding(false, throwOnInvalidBytes: true).GetDecoder();
        char[] decoded = new char[1 << 17];
        Encoding? found = null;
        bool first = true, isUtf8 = true;
        long lineLength = 0;
        file.Scan(bytes =>
        {
            found = first ? FromStart(bytes, file.Path) : found;
            first = false;
            int lastBreak = bytes.LastIndexOfAny("\r\n"u8);
            lineLength = lastBreak < 0 ? lineLength + bytes.Length : bytes.Length - lastBreak;
            if (lineLength > TableLimits.LineBytes)
                throw new InvalidDataException($"{file.Path} has a line longer than the limit of 4 MB. Check that it is a table with one row a line.");
            isUtf8 = isUtf8 && (found is not null || TryDecode(utf8, bytes, decoded));
        });

        if (declared is not null)
            return found ?? Named(declared);
        if (!isUtf8)
            note($"{file.Path} is not UTF-8, so it is read as Windows-1252. If names look wrong, give its code page with --encoding.");
        return found ?? (isUtf8 ? Encoding.UTF8 : Encoding.GetEncoding(1252));
    }

    private static Encoding Named(string name)
    {
        try
        {
            return int.TryParse(name.StartsWith("cp", StringComparison.OrdinalIgnoreCase) ? name[2..] : name, out int page)
                ? Encoding.GetEncoding(page)
                : Encoding.GetEncoding(name);
        }
        catch (Exception e) when (e is ArgumentException or NotSupportedException)
        {
            throw new ArgumentException($"'{name}' is not a known encoding. Use a name such as utf-8, windows-1251 or shift_jis.");
        }
    }

    private static Encoding? FromStart(ReadOnlySpan<byte> start, string path)
    {
        foreach (var encoding in Marked)
        {
            if (start.StartsWith(encoding.Preamble))
                return encoding;
        }

        if (start.StartsWith("PK\x03\x04"u8) || start.StartsWith((ReadOnlySpan<byte>)[0xd0, 0xcf, 0x11, 0xe0]))
            throw new InvalidDataException($"{path} is a workbook or a zip archive. Save the table as CSV.");

        // Digits and separators in UTF-16 have a zero in every other byte.
        int evenZeros = 0, oddZeros = 0;
        for (int i = 0; i < start.Length; i++)
            (i % 2 == 0 ? ref evenZeros : ref oddZeros) += start[i] == 0 ? 1 : 0;
        return evenZeros + oddZeros == 0 ? null
            : oddZeros > start.Length / 8 + 4 * evenZeros ? Encoding.Unicode
            : evenZeros > start.Length / 8 + 4 * oddZeros ? Encoding.BigEndianUnicode
            : throw new InvalidDataException($"{path} holds zero bytes, so it is not a text table. Save the table as CSV.");
    }

    private static bool TryDecode(Decoder decoder, ReadOnlySpan<byte> bytes, char[] scratch)
    {
        try
        {
            decoder.GetChars(bytes, scratch, flush: false);
            return true;
        }
        catch (DecoderFallbackException)
        {
            return false;
        }
    }
}

using System.CommandLine;

namespace TorchAdmm.Cli;

/// <summary>Some related flags of a command.</summary>
internal abstract class FlagSet(Command command)
{
    protected Option<string?> Text(string name, string values, string help) =>
        Add(new Option<string?>(name) { Description = help, HelpName = values });

    protected Option<bool> Switch(string name, string help) => Add(new Option<bool>(name) { Description = help });

    protected Option<int?> Whole(string name, string help) => Parsed(name, "N", help, text => Values.Whole(text, name));

    protected Option<double?> Number(string name, string help) => Parsed(name, "X", help, text => Values.Number(text, name));

    /// <summary>A flag that may be repeated, or given a list with commas.</summary>
    protected Option<string[]> List(string name, string values, string help) =>
        Add(
            new Option<string[]>(name)
            {
                Description = help,
                HelpName = values,
                Arity = ArgumentArity.OneOrMore,
                CustomParser = result =>
                    [
                        .. result.Tokens.SelectMany(token =>
                            token.Value.Split(',', StringSplitOptions.TrimEntries | StringSplitOptions.RemoveEmptyEntries)
                        ),
                    ],
            }
        );

    protected Option<T?> Choice<T>(string name, string help, params (string Word, T Value)[] choices)
        where T : struct =>
        Parsed(name, string.Join('|', choices.Select(choice => choice.Word)), help, text => Values.Choose(text, name, choices));

    private Option<T?> Parsed<T>(string name, string values, string help, Func<string, T> parse)
        where T : struct =>
        Add(
            new Option<T?>(name)
            {
                Description = help,
                HelpName = values,
                Arity = ArgumentArity.ExactlyOne,
                CustomParser = result =>
                {
                    try
                    {
                        return parse(result.Tokens[0].Value);
                    }
                    catch (ArgumentException e)
                    {
                        result.AddError(e.Message);
                        return null;
                    }
                },
            }
        );

    private Option<T> Add<T>(Option<T> option)
    {
        command.Add(option);
        return option;
    }
}
